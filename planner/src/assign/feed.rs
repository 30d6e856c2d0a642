//! Each server's routes, from what its ISP announces by BGP.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use cxp_topology::Asn;
use cxp_topology::table::FileError;
use ipnet::IpNet;
use itertools::Itertools;

use super::communities::Communities;
use super::network::Route;
use super::routes::with_covering;
use super::{Inputs, Network, Traffic};
use crate::map::Groups;

/// Of one server. Each route's price is looked for among them.
const MAX_PRICES: usize = 1000;

/// One route of an ISP's router.
pub struct Announcement<'a> {
    pub isp: Asn,
    pub prefix: IpNet,
    pub path: &'a [u32],
    pub communities: &'a [u32],
    pub large_communities: &'a [[u32; 3]],
}

pub trait Feed: Send {
    /// The files that it reads. Routes are worked out again when one has changed.
    fn files(&self) -> Vec<PathBuf>;

    /// Takes in what has changed apart from those, and says whether anything has.
    fn refresh(&mut self) -> bool;

    /// Visits at least the routes of these ISPs, router by router in a fixed order.
    fn read(&self, isps: &[Asn], visit: &mut dyn FnMut(Announcement<'_>)) -> Result<(), FileError>;
}

/// Routes from BGP, in place of the graph or the table of [`Inputs`].
pub struct Bgp {
    pub feed: Box<dyn Feed>,
    /// What the routes' communities mean.
    pub communities: Option<PathBuf>,
}

impl Bgp {
    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        self.feed.files().into_iter().chain(self.communities.clone())
    }
}

/// What all the ISPs say of one prefix.
struct Listing {
    /// By server.
    routes: Vec<Option<Route>>,
    /// The AS that the users are in, by the shortest path, with that path's length.
    origin: (usize, u32),
}

/// The ASes after the ISP, each counted once however often it has prepended itself.
fn onward(route: &Announcement<'_>) -> impl Iterator<Item = u32> {
    route.path.iter().copied().dedup().skip_while(|asn| *asn == route.isp.number())
}

impl Inputs {
    /// The prefixes of one AS that every server reaches in the same way are one group.
    pub(super) fn route_by_bgp(
        &self,
        network: &mut Network,
        bgp: &Bgp,
        places: &[[u16; 4]],
    ) -> Result<(), FileError> {
        let listed = self.listings(network, bgp, places)?;
        let origins = listed.values().map(|listing| listing.origin.1).collect_vec();
        let listed = listed.into_iter().map(|(prefix, listing)| (prefix, listing.routes));
        let mut groups = Groups::default();
        let mut known = HashMap::new();
        let mut largest = HashMap::<Asn, (bool, u8)>::new();
        for ((prefix, routes), origin) in with_covering(listed).zip(origins) {
            let identity = |route: &Option<Route>| {
                route.map(|it| (it.kind, it.charge, it.last_hop_ms.to_bits()))
            };
            let key = (origin, routes.iter().map(identity).collect_vec());
            let group = *known.entry(key).or_insert_with(|| {
                network.routes.push(routes);
                network.routes.len() - 1
            });
            groups.insert(prefix, group);
            // Users who are given by their AS are in its largest prefix, of IPv4 if it has any.
            let size = (prefix.addr().is_ipv6(), prefix.prefix_len());
            if let Ok(asn) = Asn::new(origin)
                && largest.get(&asn).is_none_or(|largest| size < *largest)
            {
                largest.insert(asn, size);
                network.by_asn.insert(asn, group);
            }
        }
        network.by_prefix = groups.into();
        Ok(())
    }

    fn listings(
        &self,
        network: &mut Network,
        bgp: &Bgp,
        places: &[[u16; 4]],
    ) -> Result<BTreeMap<IpNet, Listing>, FileError> {
        let communities = bgp.communities.as_deref().map(Communities::read).transpose()?;
        let communities = communities.unwrap_or_default();
        let servers = network.servers.iter().map(|server| server.asn).zip(0..).into_group_map();
        let mut silent = servers.keys().copied().sorted().collect_vec();
        let mut listed = BTreeMap::<IpNet, Listing>::new();
        let mut overpriced = None;
        bgp.feed.read(&silent.clone(), &mut |announced| {
            let Some(servers) = servers.get(&announced.isp) else { return };
            silent.retain(|isp| *isp != announced.isp);
            let hops = onward(&announced).count();
            let origin = (hops, onward(&announced).last().unwrap_or(announced.isp.number()));
            let (kind, price) = communities.of(&announced);
            // An untagged route that leaves the ISP is taken to be of the dearest kind.
            let kind = kind.unwrap_or(if hops == 0 { Traffic::OnNet } else { Traffic::Provider });
            let listing = listed.entry(announced.prefix);
            let listing =
                listing.or_insert_with(|| Listing { routes: vec![None; places.len()], origin });
            listing.origin = listing.origin.min(origin);
            let last_hop_ms = ((hops + 1) as f64 * self.hop_ms) as f32;
            for &at in servers {
                let own: &mut Option<Route> = &mut listing.routes[at];
                let charge = match &price {
                    Some(_) if overpriced.is_some() => return,
                    Some(price) => network.servers[at]
                        .charge_for(price)
                        .filter(|it| usize::from(*it) < MAX_PRICES),
                    None => Some(places[at][kind as usize]),
                };
                match charge {
                    None => overpriced = Some(announced.isp),
                    Some(_) if own.is_some_and(|known| known.last_hop_ms <= last_hop_ms) => {}
                    Some(charge) => {
                        *own = Some(Route { kind, charge, last_hop_ms, is_near: hops <= 1 })
                    }
                }
            }
        })?;
        let source = bgp.feed.files().into_iter().next().unwrap_or_default();
        if let Some(isp) = overpriced {
            let problem = format!("the routes of {isp} have over {} prices", MAX_PRICES);
            return Err(FileError::new(&source, problem));
        }
        if listed.is_empty() {
            return Err(FileError::new(&source, "there is no route from any server's ISP"));
        }
        for isp in silent {
            tracing::warn!("there is no route from {isp}, so its servers get no users");
        }
        Ok(listed)
    }
}
