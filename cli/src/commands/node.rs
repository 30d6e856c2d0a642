//! `cxp node`

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context as _;
use cxp_client::Remote;
use cxp_controller::describe_offset;
use cxp_proto::v1::change_node_request::Change;
use cxp_proto::v1::node::Member;
use cxp_proto::v1::{ChangeNodeRequest, HandOverRequest, Node};
use cxp_proto::{Client, Credentials};
use cxp_topology::BadValue;
use cxp_topology::table::FileError;
use itertools::Itertools;
use serde_json::{Value, json};
use tonic::Code;

use super::Context;
use crate::listing::{List, Listing};
use crate::output::note;

/// A smaller offset of a clock is not worth a note.
const NOTABLE_OFFSET_US: u64 = 2_000_000;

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
    /// Have the leader hand over to another voter
    #[command(after_help = "Examples:\n  cxp node handover\n  cxp node handover 2")]
    Handover {
        /// The new leader [default: the voter that is furthest ahead]
        id: Option<u64>,
    },
    /// List the controllers, with their lag, version and last contact
    #[command(after_help = "Example:\n  cxp node list")]
    List(Listing),
    /// After a majority is lost for good, make one stopped survivor the only member
    #[command(after_help = "Example:\n  cxp node recover --data /var/lib/cxp --dry-run")]
    Recover {
        /// The survivor's data folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// Only say how far its log goes
        #[arg(long)]
        dry_run: bool,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        if let Self::Recover { data, dry_run } = &self {
            return recover(data, *dry_run, context).await;
        }
        let remote = context.remote()?;
        let change = async |change: Change, id, address| {
            remote.change_node(ChangeNodeRequest { change: change.into(), id, address }).await
        };
        let mut listing = Listing::default();
        match self {
            Self::Add { id, address } => change(Change::Add, id, address).await?,
            Self::Promote { id } => {
                note(format!("waiting for node {id} to catch up"));
                change(Change::Promote, id, String::new()).await?;
            }
            Self::Remove { id } => {
                // The API takes a repeated removal as done, for the sake of retries. Typed, it is a slip.
                if view_of_leader(&remote, context)
                    .await?
                    .members
                    .iter()
                    .all(|member| member.id != id)
                {
                    return Err(BadValue::new(format!("there is no node {id}")).into());
                }
                change(Change::Remove, id, String::new()).await?;
                note(format!(
                    "node {id} is out; stop its process, and take it out of the profiles"
                ));
            }
            Self::Handover { id: to } => {
                let mut from = None;
                if to.is_none() {
                    let leader = view_of_leader(&remote, context).await?.leader_id;
                    from = Some(leader.context("there is no leader to hand over")?);
                }
                note(format!(
                    "node {} leads",
                    remote.hand_over(HandOverRequest { to, from }).await?
                ));
            }
            Self::List(chosen) => listing = chosen,
            Self::Recover { .. } => {}
        }
        let node = view_of_leader(&remote, context).await?;
        let header = ["NODE", "ADDRESS", "ROLE", "VERSION", "LAG", "LAST CONTACT", "NOTE"];
        let list = List::new(&header, &show(&Member::default(), &node).0)
            .aliases(&[("node", "id")])
            .footer(format!("cluster version {}", node.cluster_version.max(1)))
            .with(node.members.iter().map(|member| show(member, &node)));
        listing.show(list, &context.output)
    }
}

/// The leader's view if it can be had, and else that of any node that answers.
async fn view_of_leader(remote: &Remote, context: &Context) -> anyhow::Result<Node> {
    // Any call that is relayed leads the client to the leader.
    match remote.exchanges().await {
        Err(status) if status.code() != Code::Unavailable => return Err(status.into()),
        _ => {}
    }
    let node = remote.node().await?;
    if node.leader {
        return Ok(node);
    }
    if let Some(leaders_view) = ask_leader_of(&node, context).await {
        return Ok(leaders_view);
    }
    note(format!("this is the view of node {}, which does not lead", node.id));
    Ok(node)
}

/// For a leader that is not in the profile.
async fn ask_leader_of(follower: &Node, context: &Context) -> Option<Node> {
    let leader = follower.members.iter().find(|member| Some(member.id) == follower.leader_id)?;
    let (credentials, _) = Credentials::load(context.profile.as_ref()?).ok()?;
    let client = Client::new(std::slice::from_ref(&leader.address), &credentials).ok()?;
    let node = Remote::from(client.with_patience(Duration::ZERO)).node().await.ok()?;
    node.leader.then_some(node)
}

fn show(member: &Member, node: &Node) -> (Value, [String; 7]) {
    // A follower remembers its last leader until there is another.
    let leads = node.leader_id == Some(member.id) && (node.leader || member.problem.is_empty());
    let role = match (leads, member.voter) {
        (true, true) => "leader",
        (_, true) => "voter",
        (_, false) => "learner",
    };
    let last_contact = member.last_contact_us.map(Duration::from_micros);
    let json = json!({
        "id": member.id,
        "address": member.address,
        "role": role,
        "version": member.version,
        "cluster_version": node.cluster_version.max(1),
        "lag_entries": member.lag_entries,
        "last_contact_s": last_contact.map(|ago| ago.as_secs_f64()),
        "clock_offset_s": member.clock_offset_us.map(|micros| micros as f64 / 1e6),
        "snapshot_progress": member.snapshot_progress,
        "problem": Some(&member.problem).filter(|problem| !problem.is_empty()),
    });
    let mut notes = Vec::new();
    if !member.problem.is_empty() {
        notes.push(member.problem.clone());
    }
    if let Some(share) = member.snapshot_progress {
        notes.push(format!("has {:.0}% of a snapshot", 100.0 * share));
    }
    if let Some(offset) = member.clock_offset_us.filter(|it| it.unsigned_abs() > NOTABLE_OFFSET_US)
    {
        notes.push(format!("its clock is {} the cluster's", describe_offset(offset)));
    }
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
    let row = [
        member.id.to_string(),
        member.address.clone(),
        role.into(),
        or_dash(member.version.map(|version| version.to_string())),
        or_dash(member.lag_entries.map(|lag| lag.to_string())),
        or_dash(last_contact.map(|ago| format!("{:.1} s ago", ago.as_secs_f64()))),
        notes.join("; "),
    ];
    (json, row)
}

async fn recover(data: &Path, dry_run: bool, context: &Context) -> anyhow::Result<()> {
    let survivor = cxp_controller::recover(data, dry_run).await;
    let survivor = survivor.map_err(|error| FileError::new(data, error))?;
    let json = json!({
        "id": survivor.id,
        "last_term": survivor.last_term,
        "last_index": survivor.last_index,
        "removed": survivor.lost_ids,
        "dry_run": dry_run,
    });
    let others = survivor.lost_ids.iter().join(", ");
    let outcome = if survivor.lost_ids.is_empty() {
        "it is the only member already".into()
    } else if dry_run {
        format!("recovery would remove the other members: {others}")
    } else {
        format!(
            "removed the other members: {others}\nstart this node, and never start those on their old data"
        )
    };
    let text = || {
        format!(
            "the log of node {} ends in term {}, at entry {}\n{outcome}",
            survivor.id, survivor.last_term, survivor.last_index
        )
    };
    Ok(context.output.result(json, text)?)
}
