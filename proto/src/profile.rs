//! The file that tells a command where a cluster is.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// Each as `HOST:PORT`.
    pub controllers: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("profile {path}: {problem}")]
pub struct ProfileError {
    path: PathBuf,
    problem: String,
}

impl Profile {
    pub fn load(path: &Path) -> Result<Self, ProfileError> {
        let error = |problem: String| ProfileError { path: path.into(), problem };
        let text = cxp_topology::table::read_text(path).map_err(|e| error(e.to_string()))?;
        let profile: Self = toml::from_str(&text).map_err(|e| error(e.to_string()))?;
        crate::Client::endpoints(&profile.controllers).map_err(|bad| error(bad.to_string()))?;
        Ok(profile)
    }
}
