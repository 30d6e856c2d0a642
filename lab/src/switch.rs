//! Which kind of switch a lab has.

use std::fmt;
use std::path::Path;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Switch {
    /// Open vSwitch bridges, joined by MPLS
    #[default]
    Openflow,
    /// Linux anchors, joined by tunnels
    Linux,
}

/// The file with the kind that the lab has been wired for.
pub(super) const WIRED: &str = "switch";
/// The file with the kind that its pathlets have been advertised for.
pub(super) const ADVERTISED: &str = "switch-of-pathlets";

impl Switch {
    /// With no such file, it is the default.
    pub(super) fn read(file: &Path) -> Self {
        let name = std::fs::read_to_string(file).unwrap_or_default();
        Self::from_str(&name, false).unwrap_or_default()
    }

    pub(super) fn write(self, file: &Path) -> std::io::Result<()> {
        std::fs::write(file, self.to_string())
    }
}

impl fmt::Display for Switch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Openflow => "openflow",
            Self::Linux => "linux",
        })
    }
}
