//! `cxp backup` and `cxp restore`

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use cxp_controller::{BackupError, restore_backup, verify_backup};
use cxp_local::{Cluster, Shape};
use cxp_pki::{Authority, write_secret};
use cxp_topology::table::FileError;
use serde_json::json;

use super::Context;
use crate::output::{count, note};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp backup monday.cxp")]
pub struct Backup {
    /// The file to write
    file: PathBuf,
}

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  cxp restore monday.cxp --dir lab2\n  cxp restore monday.cxp --data /var/lib/cxp"
)]
#[command(group = clap::ArgGroup::new("place").required(true))]
pub struct Restore {
    /// The backup
    file: PathBuf,
    /// Start a new local cluster from it, in this folder
    #[arg(long, group = "place")]
    dir: Option<PathBuf>,
    /// Prepare one controller's data folder; do so for each, then start them
    #[arg(long, value_name = "DIR", group = "place")]
    data: Option<PathBuf>,
}

impl Backup {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let bytes = context.remote()?.backup().await?;
        let reservations = verify_backup(&bytes)?;
        write_secret(&self.file, &bytes)?;
        let text = || {
            format!("wrote {}, with {}", self.file.display(), count(reservations, "reservation"))
        };
        Ok(context
            .output
            .result(json!({ "reservations": reservations, "bytes": bytes.len() }), text)?)
    }
}

/// A backup has no limit on its size, so a file of another kind is refused by its start.
fn read_backup(path: &Path) -> Result<Vec<u8>, BackupError> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    file.by_ref().take(4096).read_to_end(&mut bytes)?;
    if let Err(foreign @ BackupError::Foreign) = verify_backup(&bytes) {
        return Err(foreign);
    }
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Restore {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let bytes = read_backup(&self.file).map_err(|error| FileError::new(&self.file, error))?;
        let reservations =
            verify_backup(&bytes).map_err(|error| FileError::new(&self.file, error))?;
        let seed = |data: &PathBuf| {
            restore_backup(&bytes, data).map_err(|error| FileError::new(data, error))
        };
        self.data.iter().try_for_each(seed)?;
        if let Some(folder) = &self.dir {
            if Cluster::open(folder).is_ok() {
                return Err(FileError::new(folder, BackupError::Occupied).into());
            }
            Cluster::default_data_folders(folder).iter().try_for_each(seed)?;
            let pki = folder.join("pki");
            if !Authority::exists_in(&pki) {
                note(format!(
                    "making a new authority in {}; issue profiles from it",
                    pki.display()
                ));
            }
            let cluster = Cluster::up(folder, Shape::default(), None).await?;
            note(format!("the cluster is up; its profile is {}", cluster.profile().display()));
        }
        Ok(context.output.result(json!({ "reservations": reservations }), || {
            format!("restored {}", count(reservations, "reservation"))
        })?)
    }
}
