//! `cxp plan`

mod peering;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Whom to peer with and buy transit from, to be near every stub AS
    Peering(peering::Peering),
}

impl Command {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        match self {
            Self::Peering(peering) => peering.run(output),
        }
    }
}
