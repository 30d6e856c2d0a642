//! Routes and prices from BGP.

use std::net::IpAddr;
use std::path::PathBuf;

use cxp_topology::Asn;
use cxp_topology::table::FileError;
use ipnet::IpNet;

use super::*;

#[derive(Clone)]
struct Tagged {
    isp: u32,
    prefix: IpNet,
    path: Vec<u32>,
    communities: Vec<u32>,
    large: Vec<[u32; 3]>,
}

impl Feed for Vec<Tagged> {
    fn files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    fn refresh(&mut self) -> bool {
        false
    }

    fn read(&self, _: &[Asn], visit: &mut dyn FnMut(Announcement<'_>)) -> Result<(), FileError> {
        for Tagged { isp, prefix, path, communities, large } in self {
            let isp = Asn::new(*isp).unwrap();
            visit(Announcement {
                isp,
                prefix: *prefix,
                path,
                communities,
                large_communities: large,
            });
        }
        Ok(())
    }
}

fn route(isp: u32, prefix: &str, path: &[u32]) -> Tagged {
    let prefix = prefix.parse().unwrap();
    Tagged { isp, prefix, path: path.into(), communities: Vec::new(), large: Vec::new() }
}

/// A server in each of AS 1, 2 and 3. The four kinds of route cost 1, 2, 3 and 4.
fn network(routes: Vec<Tagged>, communities: &str) -> Result<Network, FileError> {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name)
    };
    let inputs = Inputs {
        servers: file("servers", "server,asn,capacity_mbps\na,1,9\nb,2,9\nc,3,9"),
        tariffs: file("tariffs", "route,price_per_mbps\non-net,1\ncustomer,2\npeer,3\nprovider,4"),
        graph: None,
        routes: None,
        root: None,
        hop_ms: 10.0,
        mbps_per_user: 1.0,
    };
    let communities = format!("asn,community,route,price_per_mbps\n{communities}");
    inputs.read_with(Some(&Bgp {
        feed: Box::new(routes),
        communities: Some(file("tags", &communities)),
    }))
}

/// The kind, the price and the delay from a server to an address.
fn way(network: &Network, server: usize, address: IpAddr) -> Option<(Traffic, f64, f32)> {
    let route = network.routes[network.by_prefix.of(address)?][server]?;
    let price = network.servers[server].charges[usize::from(route.charge)].of(1.0);
    Some((route.kind, price, route.last_hop_ms))
}

#[test]
fn a_tag_gives_a_kind_or_a_price_and_counts_only_for_its_own_isp() {
    let tags = ",9:1,customer,\n2,9:1,peer,\n1,9:5:*,,0.25\n,9:6:7,peer,8";
    let tagged = |isp, communities: &[u32], large: &[[u32; 3]]| {
        let plain = route(isp, "10.0.0.0/8", &[isp, isp, 7, 7, 8]);
        let route = Tagged { communities: communities.into(), large: large.into(), ..plain };
        way(&network(vec![route], tags).unwrap(), isp as usize - 1, [10, 0, 0, 1].into()).unwrap()
    };
    assert_eq!(tagged(1, &[], &[]), (Traffic::Provider, 4.0, 30.0));
    assert_eq!(tagged(1, &[9 << 16 | 1], &[]), (Traffic::Customer, 2.0, 30.0));
    assert_eq!(tagged(2, &[9 << 16 | 1], &[[9, 5, 2]]), (Traffic::Peer, 3.0, 30.0));
    assert_eq!(tagged(1, &[9 << 16 | 1], &[[9, 6, 7], [9, 5, 2]]), (Traffic::Customer, 0.5, 30.0));
    assert_eq!(tagged(3, &[], &[[9, 6, 7]]), (Traffic::Peer, 8.0, 30.0));
}

#[test]
fn each_server_takes_its_longest_prefix_and_then_its_shortest_path() {
    for seed in 0..30 {
        let mut rng = Rng::with_seed(seed);
        let mut draw = |_| {
            let isp = rng.u32(1..5);
            let prefix = IpNet::new([rng.u8(..), 0, 0, 0].into(), rng.u8(..6)).unwrap().trunc();
            route(isp, &prefix.to_string(), &[isp, 11, 12, 13][..rng.usize(1..5)])
        };
        let routes: Vec<_> = (0..30).map(&mut draw).collect();
        let network = network(routes.clone(), "").unwrap();
        for (server, first) in (0..3).flat_map(|server| (0..=255).map(move |first| (server, first)))
        {
            let address = IpAddr::from([first, 0, 0, 1]);
            let own =
                routes.iter().filter(|it| it.isp == server + 1 && it.prefix.contains(&address));
            let best = own.min_by_key(|it| (32 - it.prefix.prefix_len(), it.path.len()));
            let expected = best.map(|it| match it.path.len() {
                1 => (Traffic::OnNet, 1.0, 10.0),
                hops => (Traffic::Provider, 4.0, 10.0 * hops as f32),
            });
            assert_eq!(way(&network, server as usize, address), expected, "seed {seed}");
        }
    }
}

#[test]
fn a_mistake_in_the_tags_or_a_flood_of_prices_is_named() {
    let problem = |routes, tags| network(routes, tags).err().unwrap().to_string();
    let one = || vec![route(1, "10.0.0.0/8", &[1])];
    assert!(problem(one(), ",70000:1,peer,").contains("line 2, column \"community\""));
    assert!(problem(one(), ",1:1,,").contains("needs a kind of route"));
    assert!(problem(one(), ",1:1:*,peer,").contains("the price of one unit"));
    assert!(
        problem(vec![route(9, "10.0.0.0/8", &[9])], "").contains("no route from any server's ISP")
    );
    let priced = (0..2000).map(|units| Tagged { large: vec![[1, 1, units]], ..one().remove(0) });
    assert!(problem(priced.collect(), ",1:1:*,,1").contains("AS1 have over 1000 prices"));
}
