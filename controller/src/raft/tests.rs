use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::testing::log_id;
use tempfile::TempDir;

use super::*;

struct OnDisk;

impl StoreBuilder<Types, LogStore, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, LogStore, Machine), StorageError<Types>> {
        let folder = TempDir::new().unwrap();
        let log = LogStore::open(&folder.path().join("log.redb"), 0).unwrap();
        let opening = Machine::open(Replica::default(), Snapshots::in_folder(folder.path()));
        // It holds a whole state, and the suite has a copy of this future on the stack for each test.
        let machine = Box::pin(opening).await;
        Ok((folder, log, machine.unwrap()))
    }
}

#[tokio::test]
async fn the_stores_pass_openrafts_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}

#[test]
fn a_snapshot_is_never_replaced_by_an_older_one_and_damage_shows() {
    let folder = TempDir::new().unwrap();
    let snapshots = Snapshots::in_folder(folder.path());
    let meta = |index| SnapshotMeta {
        last_log_id: Some(log_id::<Types>(1, 0, index)),
        ..Default::default()
    };
    snapshots.save(&meta(9), b"newer").unwrap();
    snapshots.save(&meta(5), b"older").unwrap();
    assert_eq!(snapshots.load().unwrap(), Some((meta(9), b"newer".to_vec())));

    let path = folder.path().join("snapshot");
    let whole = std::fs::read(&path).unwrap();
    for length in 0..whole.len() {
        std::fs::write(&path, &whole[..length]).unwrap();
        assert!(snapshots.load().unwrap_err().to_string().contains("damaged"));
    }
}
