//! `cxp plan peering`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use cxp_internet::{AsGraph, Membership};
use cxp_planner::peering::{self, Candidate, Kind, Limit, Method, Plan, Problem, Review};
use cxp_topology::{Asn, BadValue, IxpId, parse_duration};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::exchange_names::ExchangeNames;
use crate::output::{Output, count, figure, note, records, spinner};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp plan peering --as-rel as-rel.txt.bz2 --max-hops 3 --max-global 10
  cxp plan peering --as-rel as-rel.txt.bz2 --max-hops 4 --members net --ixps ix26,ix31
  cxp plan peering --as-rel as-rel.txt.bz2 --existing 15169")]
pub struct Peering {
    /// AS relationships
    #[arg(long, value_name = "FILE")]
    as_rel: PathBuf,
    /// The most AS hops to any stub; the link to the ISP is one
    #[arg(long, value_name = "D", required_unless_present = "existing", value_parser = clap::value_parser!(u16).range(1..=64))]
    max_hops: Option<u16>,
    /// The most transit connections
    #[arg(long, value_name = "P", default_value_t = 0)]
    max_global: usize,
    /// The most connections of both kinds
    #[arg(long, value_name = "K")]
    max_connections: Option<usize>,
    /// The ISPs to choose from, with their costs and capacities [default: every AS with customers]
    #[arg(long, value_name = "FILE")]
    candidates: Option<PathBuf>,
    /// Choose only from the members in this scenario folder or membership CSV
    #[arg(long, value_name = "SOURCE")]
    members: Option<PathBuf>,
    /// And only from those of these exchanges
    #[arg(long, value_name = "IXP,...", value_delimiter = ',', requires = "members")]
    ixps: Vec<IxpId>,
    /// The ASes to serve: CSV with asn and demand_mbps [default: every stub, with 1]
    #[arg(long, value_name = "FILE")]
    demands: Option<PathBuf>,
    /// Leave out the stubs that buy no transit, which only their peers can reach
    #[arg(long)]
    only_with_provider: bool,
    /// Use the paper's three-phase heuristic
    #[arg(long)]
    paper: bool,
    /// For the search, after the routes are known
    #[arg(long, value_name = "Q", default_value = "20s", value_parser = parse_duration)]
    time_limit: Duration,
    /// Review this network's connections, instead of planning new ones
    #[arg(long, value_name = "ASN", conflicts_with_all = ["max_hops", "max_global", "max_connections", "paper"])]
    existing: Option<Asn>,
    /// How many local connections the review suggests
    #[arg(long, value_name = "N", default_value_t = 5, requires = "existing")]
    add: usize,
}

impl Peering {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let waiting = spinner("planning");
        let graph = AsGraph::read(&self.as_rel)?;
        let problem = self.problem(&graph)?;
        let (json, text) = match self.existing {
            Some(network) => review(&peering::review(&graph, &problem, network, self.add)?),
            None => plan(&peering::plan(
                &graph,
                &problem,
                if self.paper { Method::Paper } else { Method::Best },
                self.time_limit,
            )?),
        };
        drop(waiting);
        Ok(output.result(json, || text)?)
    }

    fn problem(&self, graph: &AsGraph) -> anyhow::Result<Problem> {
        let mut problem = Problem::new(graph, self.max_hops.unwrap_or(u16::MAX));
        problem.max_global = self.max_global;
        problem.max_connections = self.max_connections.unwrap_or(usize::MAX);
        let members = self.members()?;
        match (&self.candidates, &members) {
            (Some(file), _) => problem.candidates = peering::read_candidates(file)?,
            (None, Some(members)) => {
                problem.candidates = members.iter().copied().map(Candidate::new).collect()
            }
            (None, None) => {}
        }
        problem
            .candidates
            .retain(|it| members.as_ref().is_none_or(|members| members.contains(&it.asn)));
        let strangers = problem
            .candidates
            .extract_if(.., |it| graph.node(it.asn).is_none())
            .map(|it| it.asn)
            .collect_vec();
        if let Some(first) = strangers.first() {
            note(format!(
                "left out {} that the AS graph lacks, such as {first}",
                count(strangers.len(), "candidate")
            ));
        }
        if let Some(file) = &self.demands {
            problem.demands = peering::read_demands(file)?;
            if let Some(stranger) = problem.demands.keys().find(|&&asn| graph.node(asn).is_none()) {
                note(format!(
                    "demands that the AS graph lacks, such as {stranger}, count as beyond any hops"
                ));
            }
        }
        problem.demands.retain(|&asn, _| {
            !self.only_with_provider
                || graph.node(asn).is_some_and(|at| !graph.providers(at).is_empty())
        });
        Ok(problem)
    }

    fn members(&self) -> anyhow::Result<Option<BTreeSet<Asn>>> {
        let Some(membership) = self.members.as_deref().map(Membership::open).transpose()? else {
            return Ok(None);
        };
        let names: ExchangeNames =
            membership.ixps.iter().map(|(id, ixp)| (id.clone(), ixp.name.clone())).collect();
        let with_examples = |bad| {
            let some = membership.ixps.keys().take(3).join(", ");
            BadValue::new(format!("{bad}; the ids are like {some}"))
        };
        let wanted = self.ixps.iter().map(|typed| names.find("--ixps", typed));
        let wanted: Vec<_> = wanted.collect::<Result<_, _>>().map_err(with_examples)?;
        let chosen =
            membership.ixps.into_iter().filter(|(id, _)| wanted.is_empty() || wanted.contains(id));
        Ok(Some(chosen.flat_map(|(_, ixp)| ixp.members.into_keys()).collect()))
    }
}

fn plan(plan: &Plan) -> (Value, String) {
    let connections = plan
        .connections
        .iter()
        .map(|it| json!({ "asn": it.asn.number(), "kind": it.kind.name(), "mbps": it.mbps }))
        .collect_vec();
    let globals = plan.connections.iter().filter(|it| it.kind == Kind::Global).count();
    let [too_far, lack_transit] = [Limit::Hops, Limit::Globals]
        .map(|limit| plan.unreachable.iter().filter(|it| it.1 == limit).count());
    let proof = match plan.cost - plan.lower_bound < 1e-6 {
        true => "which is the least".into(),
        false => format!("and no plan costs under {}", figure(plan.lower_bound)),
    };
    let text = format!(
        "{}\n\n{}, {globals} of them global, cost {}, {proof}\nreached {} of {} stubs; {too_far} are beyond --max-hops, and {lack_transit} need a higher --max-global",
        records(&connections),
        count(connections.len(), "connection"),
        figure(plan.cost),
        plan.stubs - plan.unreachable.len(),
        plan.stubs,
    );
    let json = json!({
        "connections": connections,
        "unreachable": plan.unreachable.iter().map(|it| it.0.number()).collect_vec(),
        "unreachable_by_limit": { "max_hops": too_far, "max_global": lack_transit },
        "stubs": plan.stubs, "cost": plan.cost, "lower_bound": plan.lower_bound,
    });
    (json, text.trim_start().into())
}

fn review(review: &Review) -> (Value, String) {
    let hops = review
        .distances
        .keys()
        .chain(review.distances_after.keys())
        .sorted_by_key(|hops| hops.unwrap_or(u16::MAX))
        .dedup();
    let distances = hops
        .map(|hops| {
            let [now, after] = [&review.distances, &review.distances_after]
                .map(|it| it.get(hops).copied().unwrap_or(0));
            json!({ "hops": hops, "stubs": now, "after_additions": after })
        })
        .collect_vec();
    let [transit, additions] = [&review.transit, &review.additions].map(|list| {
        list.iter()
            .map(|(asn, stubs)| json!({ "asn": asn.number(), "attraction": stubs }))
            .collect_vec()
    });
    let or_none = |text: String| if text.is_empty() { "none".into() } else { text };
    let text = format!(
        "{}\n\ntransit to keep:\n{}\n\ntransit that could be a local connection, with no stub further away:\n{}\n\nlocal connections to add:\n{}",
        records(&distances),
        or_none(records(&transit)),
        or_none(review.redundant_transit.iter().join(", ")),
        or_none(records(&additions)),
    );
    let redundant = review.redundant_transit.iter().map(|asn| asn.number()).collect_vec();
    (
        json!({ "distances": distances, "transit": transit, "redundant_transit": redundant, "additions": additions }),
        text,
    )
}
