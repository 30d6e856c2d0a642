//! The data folder: whose it is, who has it now, its format, and how its files are replaced.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cxp_proto::VERSION;
use parking_lot::Mutex;
use prost::Message;

use super::OpenError;
use crate::Config;
use crate::stored::Owner;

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

/// The owner of a folder that this build can open. `None` if it has never been used.
pub fn read_owner(folder: &Path) -> Result<Option<Owner>, OpenError> {
    let bytes = match fs::read(folder.join(OWNER)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let owner = Owner::decode(bytes.as_slice()).ok().filter(|owner| owner.format_version > 0);
    let owner = owner.ok_or("the file `owner` is damaged")?;
    let problem = if owner.format_version > VERSION {
        format!(
            "it has format version {}, and this cxp reads up to {VERSION}; upgrade cxp",
            owner.format_version
        )
    } else if !folder.join(LOG).metadata().is_ok_and(|log| log.len() > 0) {
        format!("it is damaged: {LOG} is missing or empty")
    } else {
        return Ok(Some(owner));
    };
    Err(problem.into())
}

/// The same, where the owner must be this node of this cluster.
pub fn check_owner(
    folder: &Path,
    node_id: u64,
    cluster_id: &str,
) -> Result<Option<Owner>, OpenError> {
    let problem = match read_owner(folder)? {
        Some(owner) if owner.node_id != node_id => {
            format!("it belongs to node {}, not node {node_id}", owner.node_id)
        }
        Some(owner) if owner.cluster_id != cluster_id => {
            format!("it belongs to the cluster {:?}, not {cluster_id:?}", owner.cluster_id)
        }
        owner => return Ok(owner),
    };
    Err(problem.into())
}

/// The owner of a new folder.
pub fn owner(node: &Config) -> Owner {
    Owner { format_version: 1, node_id: node.id, cluster_id: node.cluster_id.clone() }
}

/// A folder's format version. It rises before anything of a newer version is stored, so an older
/// cxp opens the folder for as long as it can read all of it, and no longer.
#[derive(Clone)]
pub struct Format {
    folder: PathBuf,
    owner: Arc<Mutex<Owner>>,
}

impl Format {
    pub fn new(folder: &Path, owner: Owner) -> Self {
        Self { folder: folder.into(), owner: Arc::new(Mutex::new(owner)) }
    }

    /// Writes the owner, with this version.
    pub fn claim(&self, format_version: u32) -> io::Result<()> {
        let mut owner = self.owner.lock();
        let claimed = Owner { format_version, ..owner.clone() };
        replace(&self.folder, OWNER, &[&claimed.encode_to_vec()])?;
        *owner = claimed;
        Ok(())
    }

    pub fn raise_to(&self, version: u32) -> io::Result<()> {
        if version <= self.owner.lock().format_version {
            return Ok(());
        }
        self.claim(version)
    }
}
