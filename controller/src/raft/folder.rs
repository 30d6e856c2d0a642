//! The data folder: whose it is, who has it now, and how its files are replaced.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;

use prost::Message;

use super::OpenError;
use crate::stored::{FORMAT_VERSION, Owner};

pub const LOG: &str = "log.redb";
pub const SNAPSHOT: &str = "snapshot";
/// A backup, waiting for the node's first start.
pub const SEED: &str = "restore";
const OWNER: &str = "owner";

/// Writes a file in one step, and durably. A failure leaves the old one, and no litter.
pub fn replace(folder: &Path, name: &str, parts: &[&[u8]]) -> io::Result<()> {
    let draft = folder.join(format!("{name}.new"));
    let write = || {
        let mut file = File::create(&draft)?;
        parts.iter().try_for_each(|part| file.write_all(part))?;
        file.sync_all()
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))?;
    fs::rename(draft, folder.join(name))?;
    File::open(folder)?.sync_all()
}

/// Keeps other processes out for as long as the result lives.
pub fn lock(folder: &Path) -> Result<File, OpenError> {
    fs::create_dir_all(folder)?;
    let lock = File::open(folder)?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => Err("another controller is using it".into()),
        locked => Ok(locked.map(|()| lock)?),
    }
}

/// Says whether the folder has been used before, which must have been by this node of this cluster.
pub fn check_owner(folder: &Path, node_id: u64, cluster_id: &str) -> Result<bool, OpenError> {
    let owner = match fs::read(folder.join(OWNER)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        bytes => Owner::decode(bytes?.as_slice())
            .ok()
            .filter(|owner| owner.format_version > 0)
            .ok_or("the file `owner` is damaged")?,
    };
    let problem = if owner.format_version > FORMAT_VERSION {
        format!(
            "it has format version {}, and this cxp reads up to {FORMAT_VERSION}; upgrade cxp",
            owner.format_version
        )
    } else if owner.node_id != node_id {
        format!("it belongs to node {}, not node {node_id}", owner.node_id)
    } else if owner.cluster_id != cluster_id {
        format!("it belongs to the cluster {:?}, not {cluster_id:?}", owner.cluster_id)
    } else if !folder.join(LOG).metadata().is_ok_and(|log| log.len() > 0) {
        format!("it is damaged: {LOG} is missing or empty")
    } else {
        return Ok(true);
    };
    Err(problem.into())
}

pub fn claim(folder: &Path, node_id: u64, cluster_id: &str) -> io::Result<()> {
    let owner = Owner { format_version: FORMAT_VERSION, node_id, cluster_id: cluster_id.into() };
    replace(folder, OWNER, &[&owner.encode_to_vec()])
}
