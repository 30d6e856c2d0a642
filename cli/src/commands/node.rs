//! `cxp node`

use cxp_proto::v1::ChangeNodeRequest;
use cxp_proto::v1::change_node_request::Change;
use cxp_topology::BadValue;
use serde_json::json;

use super::Context;
use crate::output::{note, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a controller that was started with --join, as a learner with no vote
    #[command(after_help = "Example:\n  cxp node add 4 192.0.2.4:7420")]
    Add { id: u64, address: String },
    /// Give a learner its vote, once it has caught up
    #[command(after_help = "Example:\n  cxp node promote 4")]
    Promote { id: u64 },
    /// Take a controller out of the cluster; stop its process afterwards
    #[command(after_help = "Example:\n  cxp node remove 1")]
    Remove { id: u64 },
    /// List the controllers
    #[command(after_help = "Example:\n  cxp node list")]
    List,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        // Any call that is relayed leads to the leader, whose view is the one to trust.
        remote.exchanges().await?;
        // The API takes a repeated removal as done, for the sake of retries. Typed, it is a slip.
        if let Self::Remove { id } = self
            && remote.node().await?.members.iter().all(|member| member.id != id)
        {
            return Err(BadValue::new(format!("there is no node {id}")).into());
        }
        let change = match self {
            Self::Add { id, address } => Some((Change::Add, id, address)),
            Self::Promote { id } => Some((Change::Promote, id, String::new())),
            Self::Remove { id } => Some((Change::Remove, id, String::new())),
            Self::List => None,
        };
        if let Some((change, id, address)) = change {
            if change == Change::Promote {
                note(format!("waiting for node {id} to catch up"));
            }
            remote.change_node(ChangeNodeRequest { change: change.into(), id, address }).await?;
            if change == Change::Remove {
                note(format!(
                    "node {id} is out; stop its process, and take it out of the profiles"
                ));
            }
        }
        let node = remote.node().await?;
        let role = |id, is_voter| match (node.leader_id == Some(id), is_voter) {
            (true, true) => "leader",
            (_, true) => "voter",
            (_, false) => "learner",
        };
        let json = node
            .members
            .iter()
            .map(|it| json!({ "id": it.id, "address": it.address, "role": role(it.id, it.voter) }));
        let rows = node
            .members
            .iter()
            .map(|it| [it.id.to_string(), it.address.clone(), role(it.id, it.voter).into()]);
        Ok(context.output.result(json.collect(), || table(&["NODE", "ADDRESS", "ROLE"], rows))?)
    }
}
