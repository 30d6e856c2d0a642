//! A network and its users, from CSV and an AS graph.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use cxp_internet::{AsGraph, Findings, Prefixes, RouteKind, Routes};
use cxp_topology::table::{Column, FileError, Row, Table};
use cxp_topology::{Asn, BadValue, Basis, parse_prefix};
use ipnet::IpNet;
use rayon::prelude::*;

use super::network::{Route, Server};
use super::{Network, Traffic};
use crate::map::Groups;
use crate::price::priced_columns;
use crate::{Price, Target};

const SERVERS: &[Column] = &[
    Column::text("server"),
    Column::text("asn"),
    Column::number("capacity_mbps"),
    Column::small_number("root_delay_ms").optional(),
    Column::text("answer").optional(),
];
const TARIFFS: &[Column] = priced_columns![
    Column::text("route"),
    Column::small_number("price_per_mbps"),
    Column::text("asn").optional()
];
const ROUTES: &[Column] = priced_columns![
    Column::text("server"),
    Column::text("prefix"),
    Column::text("route"),
    Column::small_number("delay_ms").optional(),
    Column::small_number("price_per_mbps").optional(),
];
const USERS: &[Column] = &[Column::text("where"), Column::number("users")];
const MOST_USERS: usize = 10_000_000;

/// By ISP, or for any; and by kind, or for all that is off-net.
type Tariffs = HashMap<(Option<Asn>, Option<Traffic>), Price>;

#[derive(Clone, Debug)]
pub struct Inputs {
    pub servers: PathBuf,
    pub tariffs: PathBuf,
    /// AS relationships, and perhaps a prefix-to-AS table. Without, `routes` says it all.
    pub graph: Option<(PathBuf, Option<PathBuf>)>,
    pub routes: Option<PathBuf>,
    /// Where the content comes from, for servers that give no delay from there.
    pub root: Option<Asn>,
    /// For each AS on a path, the first included.
    pub hop_ms: f64,
    pub mbps_per_user: f64,
}

fn read_tariffs(path: &Path) -> Result<Tariffs, FileError> {
    let mut tariffs = Tariffs::new();
    Table::open(path, TARIFFS)?.for_each(|row| {
        let kind = (!row.text("route").eq_ignore_ascii_case("off-net"))
            .then(|| row.parse("route"))
            .transpose()?;
        match tariffs
            .insert((row.optional("asn", Row::asn)?, kind), Price::read(row, Basis::Volume)?)
        {
            Some(_) => Err(row.error("route", "this tariff is listed twice")),
            None => Ok(()),
        }
    })?;
    Ok(tariffs)
}

/// An ISP's charges, and which applies to each kind of traffic. Kinds that fall back on `off-net` share it.
fn charges(tariffs: &Tariffs, asn: Asn) -> Result<(Vec<Price>, [u16; 4]), BadValue> {
    let (mut keys, mut places) = (Vec::new(), [0; 4]);
    for kind in Traffic::ALL {
        let choices =
            [Some(asn), None].into_iter().flat_map(|isp| [(isp, Some(kind)), (isp, None)]);
        let key = choices
            .filter(|key| kind != Traffic::OnNet || key.1.is_some())
            .find(|key| tariffs.contains_key(key));
        let key = key.ok_or_else(|| {
            BadValue::new(format!("the tariffs have none for {} traffic of {asn}", kind.name()))
        })?;
        keys.extend((!keys.contains(&key)).then_some(key));
        places[kind as usize] = keys.iter().take_while(|known| **known != key).count() as u16;
    }
    Ok((keys.iter().map(|key| tariffs[key].clone()).collect(), places))
}

impl Inputs {
    pub fn read(&self) -> Result<Network, FileError> {
        let (tariffs, mut network) = (
            read_tariffs(&self.tariffs)?,
            Network { mbps: self.mbps_per_user, ..Network::default() },
        );
        let graph = self.graph.as_ref().map(|(path, _)| AsGraph::read(path)).transpose()?;
        let (mut from_root, mut places) =
            (graph.as_ref().map(|graph| Routes::new(graph, |_| true)), Vec::new());
        let root = graph.as_ref().zip(self.root).map(|(graph, root)| graph.find(root)).transpose();
        let root = root.map_err(|bad| FileError::new(Path::new("--root"), bad))?;
        Table::open(&self.servers, SERVERS)?.for_each(|row| {
            let (name, asn) = (row.name("server")?, row.asn("asn")?);
            if network.servers.iter().any(|server| server.target.name == name) {
                return Err(row.error("server", "the name is repeated"));
            }
            let (charges, own) = charges(&tariffs, asn).map_err(|bad| row.error("asn", bad))?;
            let node = graph
                .as_ref()
                .map(|graph| graph.find(asn))
                .transpose()
                .map_err(|bad| row.error("asn", bad))?;
            let hops = node.zip(root).zip(from_root.as_mut()).map(|((node, root), routes)| {
                routes.settle(node, u16::MAX);
                routes
                    .from(root)
                    .map(|route| route.hops)
                    .ok_or_else(|| row.error("asn", "the root has no route to it"))
            });
            let from_hops = f64::from(hops.transpose()?.unwrap_or(0)) * self.hop_ms;
            network.servers.push(Server {
                target: Target { name: name.into(), answer: row.text("answer").into() },
                asn,
                capacity: ((row.amount("capacity_mbps")? / self.mbps_per_user + 1e-9) as usize)
                    .min(MOST_USERS),
                root_ms: row.optional("root_delay_ms", Row::amount)?.unwrap_or(from_hops),
                coarse: [own[0], own[3]].map(|at| charges[usize::from(at)].clone()),
                charges,
            });
            places.push(own);
            Ok(())
        })?;
        if network.servers.is_empty() {
            return Err(FileError::new(&self.servers, "there are no servers"));
        }
        graph.map_or(Ok(()), |graph| self.route_by_graph(&mut network, &graph, &places))?;
        self.routes
            .as_ref()
            .map_or(Ok(()), |path| self.route_by_table(&mut network, path, &places))?;
        network.routes.push(vec![None; network.servers.len()]);
        Ok(network)
    }

    /// Each AS is a group.
    fn route_by_graph(
        &self,
        network: &mut Network,
        graph: &AsGraph,
        places: &[[u16; 4]],
    ) -> Result<(), FileError> {
        let homes: Vec<_> =
            network.servers.iter().filter_map(|server| graph.node(server.asn)).collect();
        let towards = |routes: &mut Routes<'_>, users| {
            routes.settle(users, u16::MAX);
            let route = |(&home, own): (_, &[u16; 4])| {
                let found = routes.from(home)?;
                let kinds =
                    [RouteKind::Own, RouteKind::Customer, RouteKind::Peer, RouteKind::Provider];
                let at = kinds.iter().position(|kind| *kind == found.kind)?;
                Some(Route {
                    kind: Traffic::ALL[at],
                    charge: own[at],
                    last_hop_ms: f32::from(found.hops + 1) * self.hop_ms as f32,
                    is_near: found.hops <= 1,
                })
            };
            homes.iter().zip(places).map(route).collect()
        };
        network.routes = graph
            .nodes()
            .into_par_iter()
            .with_min_len(1024)
            .map_with(Routes::new(graph, |node| homes.contains(&node)), towards)
            .collect();
        network.by_asn = graph.nodes().map(|node| (graph.asn(node), node as usize)).collect();
        if let Some((_, Some(path))) = &self.graph {
            let mut groups = Groups::default();
            for (prefix, origins) in Prefixes::read(path, &mut Findings::default())?.distinct() {
                groups.insert(
                    prefix,
                    origins
                        .iter()
                        .find_map(|asn| network.by_asn.get(asn).copied())
                        .unwrap_or(network.routes.len()),
                );
            }
            network.by_prefix = groups.into();
        }
        Ok(())
    }

    /// Each prefix is a group. A server that does not list one reaches it by its longest that covers it.
    fn route_by_table(
        &self,
        network: &mut Network,
        path: &Path,
        places: &[[u16; 4]],
    ) -> Result<(), FileError> {
        let mut listed = std::collections::BTreeMap::<IpNet, Vec<Option<Route>>>::new();
        Table::open(path, ROUTES)?.for_each(|row| {
            let (name, kind): (_, Traffic) = (row.name("server")?, row.parse("route")?);
            let at = network.servers.iter().position(|server| server.target.name == name);
            let at = at
                .ok_or_else(|| row.error("server", format!("the servers' file has no {name:?}")))?;
            let (charges, mut charge) =
                (&mut network.servers[at].charges, places[at][kind as usize]);
            if let Some(price) =
                row.optional("price_per_mbps", |row, _| Price::read(row, Basis::Volume))?
            {
                let place =
                    charges.iter().position(|known| *known == price).unwrap_or(charges.len());
                charges.extend((place == charges.len()).then_some(price));
                charge = place
                    .try_into()
                    .map_err(|_| row.error("price_per_mbps", "one server has too many prices"))?;
            }
            let last_hop_ms =
                row.optional("delay_ms", Row::amount)?
                    .unwrap_or(self.hop_ms * (1 + kind as u8) as f64) as f32;
            let own = listed
                .entry(row.with("prefix", parse_prefix)?)
                .or_insert_with(|| vec![None; places.len()]);
            match own[at].replace(Route {
                kind,
                charge,
                last_hop_ms,
                is_near: kind != Traffic::Provider,
            }) {
                Some(_) => Err(row.error("prefix", "this route is listed twice")),
                None => Ok(()),
            }
        })?;
        let mut groups = Groups::default();
        for &prefix in listed.keys() {
            let covering: Vec<_> = std::iter::successors(Some(prefix), IpNet::supernet)
                .filter_map(|it| listed.get(&it))
                .collect();
            groups.insert(prefix, network.routes.len());
            network.routes.push(
                (0..places.len()).map(|at| covering.iter().find_map(|routes| routes[at])).collect(),
            );
        }
        network.by_prefix = groups.into();
        Ok(())
    }
}

impl Network {
    /// Each user's group. `where` is an AS or an address.
    pub fn read_users(&self, path: &Path) -> Result<Vec<usize>, FileError> {
        let mut users = Vec::new();
        Table::open(path, USERS)?.for_each(|row| {
            let group = match parse_prefix(row.text("where")) {
                Ok(prefix) => self.by_prefix.of(prefix.addr()),
                Err(_) => self.by_asn.get(&row.asn("where")?).copied(),
            };
            let count = row.whole("users")? as usize;
            if users.len() + count > MOST_USERS {
                return Err(row.error("users", format!("there are over {MOST_USERS} in all")));
            }
            users.resize(users.len() + count, group.unwrap_or(self.unknown()));
            Ok(())
        })?;
        Ok(users)
    }
}
