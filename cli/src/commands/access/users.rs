//! `cxp access users`

use std::collections::{HashMap, HashSet};

use cxp_client::Remote;
use cxp_proto::convert::flow_between;
use cxp_proto::is_transient;
use cxp_proto::v1::AccessUser;
use cxp_proto::v1::access_user::Use;
use cxp_topology::{Asn, FlowMatch};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::commands::offer::handoff;
use crate::listing::{List, Listing};
use crate::output::Output;
use crate::quantity::{rate, time};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp access users --asn 64512 --watch --json")]
pub struct Users {
    /// The access ISP [default: the caller]
    #[arg(long)]
    asn: Option<Asn>,
    /// Go on, with a line for each change
    #[arg(long, conflicts_with_all = ["filter", "sort", "columns", "csv"])]
    watch: bool,
    #[command(flatten)]
    listing: Listing,
}

pub fn flow(usage: &Use) -> Option<FlowMatch> {
    flow_between(usage.flow.as_ref()?, None, None).ok()
}

fn use_json(usage: &Use) -> Value {
    json!({
        "ixp": usage.ixp,
        "end": if usage.is_egress { "egress" } else { "ingress" },
        "live": usage.is_live,
        "flow": usage.flow.as_ref().map(|it| json!({
            "src_prefix": it.src_prefix,
            "dst_prefix": it.dst_prefix,
            "protocol": it.protocol,
            "src_port": it.src_port,
            "dst_port": it.dst_port,
        })),
        "label": usage.label,
        "handoff": handoff(usage.handoff),
        "could_loop": usage.could_loop,
        "route_problem": Some(&usage.route_problem).filter(|problem| !problem.is_empty()),
    })
}

fn json(user: &AccessUser) -> Value {
    json!({
        "id": user.reservation_id,
        "uses": user.uses.iter().map(use_json).collect::<Value>(),
        "bandwidth_mbps": rate(user.bandwidth_kbps).mbps(),
        "start": user.start_unix_us.map(time),
        "end": user.end_unix_us.map(time),
        "customer": Some(&user.customer).filter(|name| !name.is_empty()),
    })
}

fn rows(user: &AccessUser) -> impl Iterator<Item = [String; 7]> {
    user.uses.iter().map(|usage| {
        let label = || usage.label.map(|label| format!("label {label}"));
        [
            user.reservation_id.clone(),
            if usage.is_live { "live" } else { "booked" }.into(),
            if usage.is_egress { "egress" } else { "ingress" }.into(),
            usage.ixp.clone(),
            rate(user.bandwidth_kbps).to_string(),
            flow(usage).map(|flow| flow.to_string()).or_else(label).unwrap_or_default(),
            user.customer.clone(),
        ]
    })
}

fn lines(user: &AccessUser) -> String {
    match user.uses.is_empty() {
        true => format!("{}  gone", user.reservation_id),
        false => rows(user).map(|row| row.join("  ").trim_end().to_owned()).join("\n"),
    }
}

impl Users {
    pub async fn run(self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        let asn = self.asn.map(Asn::number);
        if self.watch {
            return watch(remote, asn, output).await;
        }
        let users = remote.access_users(asn).await?;
        let header = ["ID", "STATE", "END", "EXCHANGE", "BANDWIDTH", "PACKETS", "CUSTOMER"];
        let mut list = List::new(&header, &json(&AccessUser::default()));
        users.iter().for_each(|user| list.push(json(user), rows(user)));
        self.listing.show(list, output)
    }
}

/// A new leader starts with all that there is. So what it leaves out has gone meanwhile.
async fn watch(remote: &Remote, asn: Option<u32>, output: &Output) -> anyhow::Result<()> {
    let mut known = HashMap::<String, AccessUser>::new();
    loop {
        let mut stream = remote.watch_access_users(asn).await?;
        let mut unconfirmed: HashSet<_> = known.keys().cloned().collect();
        loop {
            let user = match stream.message().await {
                Ok(Some(user)) => user,
                Err(status) if !is_transient(&status) => return Err(status.into()),
                _ => break,
            };
            let gone = |reservation_id| AccessUser { reservation_id, ..Default::default() };
            unconfirmed.remove(&user.reservation_id);
            let changes = match user.reservation_id.is_empty() {
                true => unconfirmed.drain().map(gone).collect(),
                false => vec![user],
            };
            for user in changes {
                let before = match user.uses.is_empty() {
                    true => known.remove(&user.reservation_id),
                    false => known.insert(user.reservation_id.clone(), user.clone()),
                };
                if before.as_ref() != Some(&user) && !output.event(json(&user), || lines(&user))? {
                    return Ok(());
                }
            }
        }
    }
}
