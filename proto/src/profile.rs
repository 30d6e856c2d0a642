//! The file that says where a cluster is, and who its holder is there.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// A profile says where the controllers are, and who you are. `cxp pki issue` writes it. It holds a
/// private key, so keep it secret.
#[derive(Clone, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// A list of the controllers' addresses, each as `HOST:PORT`.
    #[serde(default)]
    pub controllers: Vec<String>,
    /// `true` connects with no TLS. A profile has either this or `tls`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub plaintext: bool,
    /// The table `[tls]`, with the identity.
    pub tls: Option<Pem>,
}

/// The table `[tls]`. Each value is PEM text, and not the name of a file.
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Pem {
    /// The certificate of the cluster's authority.
    pub ca: String,
    /// The identity's certificate.
    pub certificate: String,
    /// The private key of that certificate.
    pub key: String,
}

#[derive(Debug, thiserror::Error)]
#[error("profile {path}: {problem}")]
pub struct ProfileError {
    path: PathBuf,
    problem: String,
}

impl ProfileError {
    pub(crate) fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.into(), problem: problem.to_string() }
    }
}

impl Profile {
    pub fn load(path: &Path) -> Result<Self, ProfileError> {
        let text =
            cxp_topology::read_settings(path).map_err(|error| ProfileError::new(path, error))?;
        // The parser's full message quotes the file, which holds a key.
        let profile: Self = toml::from_str(&text).map_err(|error| {
            let line = error
                .span()
                .and_then(|at| text.get(..at.start))
                .map_or(0, |before| before.matches('\n').count());
            ProfileError::new(path, format!("line {}: {}", line + 1, error.message()))
        })?;
        if profile.plaintext == profile.tls.is_some() {
            return Err(ProfileError::new(
                path,
                "it needs either a [tls] table from `cxp pki issue`, or plaintext = true",
            ));
        }
        Ok(profile)
    }
}
