//! The cluster version: which commands exist, and what they mean.

use cxp_proto::VERSION;
use cxp_topology::{PathRequest, Protection};

use super::{Outcome, Rejection, State};
use crate::stored::command::Kind;
use crate::stored::{Admit, Receipt, Reroute};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    #[default]
    V1 = 1,
    /// Each identity has limits of its own, a prefix takes what depends on it along when it leaves
    /// a grant, removed nodes are remembered, and time can be set back. A reservation keeps its
    /// tariffs and, through maintenance, its capacity; has no legs while it has failed; can be changed
    /// while degraded; never pays more for less; and can have all its legs replaced at one stroke.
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
            Self::SetHealth(health) if health.blameless => 2,
            Self::Reroute(reroute) => reroute.needs_version(),
            Self::Admit(Admit { request: Some(request), .. })
                if request.gamma_micros_per_ms.is_some() =>
            {
                request.try_into().map_or(1, |request| version_for(&request))
            }
            _ => 1,
        }
    }
}

impl Reroute {
    pub fn needs_version(&self) -> u32 {
        if self.at_one_stroke || self.budget_micros.is_some() { 2 } else { 1 }
    }
}

/// The cluster version that a request needs. Version 1 has γ only for unprotected paths.
pub fn version_for(request: &PathRequest) -> u32 {
    let is_single = request.protection == Protection::None && !request.is_tree();
    if request.gamma.is_none() || is_single { 1 } else { 2 }
}

impl State {
    pub fn version(&self) -> Version {
        self.version
    }

    pub fn cluster_version(&self) -> u32 {
        self.version as u32
    }

    /// The leader checks this before it proposes, so that no member meets what it does not know.
    pub fn check_version(&self, command: &Kind) -> Result<(), Rejection> {
        self.require_version(command.needs_version())
    }

    pub fn require_version(&self, needed: u32) -> Result<(), Rejection> {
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
