//! The cluster version: which commands exist, and what they mean.

use cxp_proto::VERSION;

use super::{Outcome, Rejection, State};
use crate::stored::Receipt;
use crate::stored::command::Kind;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    #[default]
    V1 = 1,
    /// Each identity has limits of its own, a prefix takes what depends on it along when it leaves
    /// a grant, removed nodes are remembered, and time can be set back.
    V2 = 2,
}

const _: () = assert!(Version::V2 as u32 == VERSION);

impl Version {
    /// `None` if it is newer than this build.
    pub fn new(number: u32) -> Option<Self> {
        match number {
            0 | 1 => Some(Self::V1),
            2 => Some(Self::V2),
            _ => None,
        }
    }
}

impl Kind {
    /// The cluster version that must hold before this may be proposed.
    pub fn needs_version(&self) -> u32 {
        match self {
            Self::SetLimits(_) | Self::RewindToUnixUs(_) | Self::NoteCertificate(_) => 2,
            _ => 1,
        }
    }
}

impl State {
    pub fn cluster_version(&self) -> u32 {
        self.version as u32
    }

    /// The leader checks this before it proposes, so that no member meets what it does not know.
    pub fn check_version(&self, command: &Kind) -> Result<(), Rejection> {
        let needed = command.needs_version();
        if needed > self.cluster_version() {
            return Err(Rejection::Precondition(format!("this needs cluster version {needed}")));
        }
        Ok(())
    }

    /// The version never goes down.
    pub(super) fn raise_version(&mut self, number: u32) -> Outcome {
        let unknown = || Rejection::Precondition(format!("there is no cluster version {number}"));
        self.version = self.version.max(Version::new(number).ok_or_else(unknown)?);
        Ok(Receipt::default())
    }
}
