//! The files of a generated scenario.

use std::ops::RangeInclusive;

use cxp_topology::scenario::{Generated, NamedRequest};
use cxp_topology::{Bandwidth, Invalid, Topology};
use fastrand::Rng;

use super::{Benchmark, coordinates, file};
use crate::Findings;

const MIXED_PATHLET_MBPS: RangeInclusive<u32> = 50..=2000;
const MIXED_REQUEST_MBPS: RangeInclusive<u32> = 50..=1000;

/// With `mixed`, capacities and demands are drawn evenly from a range. Without it, every request
/// fills a pathlet. Nothing else differs between the two.
pub fn generate(shape: &Generated, mixed: bool) -> Result<Benchmark, Invalid> {
    let (topology, requests) = shape.build_dense()?;
    // The shape has used the seed's own sequence, which bandwidths must not repeat.
    let rng = mixed.then(|| Rng::with_seed(shape.seed).fork());
    write(&topology, &requests, rng).map_err(|error| Invalid::new("scenario", error))
}

fn write(
    topology: &Topology,
    requests: &[NamedRequest],
    mut rng: Option<Rng>,
) -> csv::Result<Benchmark> {
    let mut mbps = |uniform: Bandwidth, range: RangeInclusive<u32>| match &mut rng {
        Some(rng) => rng.u32(range).to_string(),
        None => uniform.mbps().to_string(),
    };

    let rows = topology.exchanges().map(|exchange| {
        let [latitude, longitude] = coordinates(exchange.location);
        [exchange.id.to_string(), exchange.name.clone(), latitude, longitude]
    });
    let (ixps_csv, ixps) = file(["id", "name", "latitude", "longitude"], rows)?;

    let rows = topology.pathlets().map(|(_, pathlet)| {
        [
            pathlet.id.to_string(),
            pathlet.asn.number().to_string(),
            pathlet.from.to_string(),
            pathlet.to.to_string(),
            mbps(pathlet.bandwidth, MIXED_PATHLET_MBPS),
            pathlet.latency.ms().to_string(),
        ]
    });
    let (pathlets_csv, pathlets) =
        file(["id", "asn", "from", "to", "bandwidth_mbps", "latency_ms"], rows)?;

    let rows = topology.access_after(None).map(|access| {
        [
            access.prefix.to_string(),
            access.asn.number().to_string(),
            access.ixp.to_string(),
            access.latency.ms().to_string(),
        ]
    });
    let (access_csv, _) = file(["prefix", "asn", "ixp", "latency_ms"], rows)?;

    let rows = requests.iter().map(|NamedRequest { id, request }| {
        [
            id.to_string(),
            request.from.to_string(),
            request.to.to_string(),
            mbps(request.bandwidth, MIXED_REQUEST_MBPS),
            request.max_latency.ms().to_string(),
        ]
    });
    let (requests_csv, requests) =
        file(["id", "src", "dst", "bandwidth_mbps", "max_latency_ms"], rows)?;

    let files = vec![
        ("ixps.csv", ixps_csv),
        ("pathlets.csv", pathlets_csv),
        ("access.csv", access_csv),
        ("requests.csv", requests_csv),
    ];
    Ok(Benchmark { files, ixps, pathlets, requests, findings: Findings::default() })
}

#[cfg(test)]
mod tests {
    use cxp_topology::Latency;
    use cxp_topology::scenario::{load_requests, load_topology};
    use itertools::Itertools;

    use super::*;

    fn shape(exchanges: usize) -> Generated {
        let bounds = Latency::from_micros(100_000)..Latency::from_micros(150_000);
        Generated { exchanges, requests: 200, bounds, seed: 3 }
    }

    fn read_back(benchmark: Benchmark) -> (Topology, Vec<NamedRequest>) {
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in benchmark.files {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        let topology = load_topology(folder.path()).unwrap();
        let requests = load_requests(folder.path(), &topology).unwrap();
        (topology, requests)
    }

    #[test]
    fn the_files_hold_exactly_the_scenario_that_a_sweep_generates() {
        let (expected, expected_requests) = shape(14).build().unwrap();
        let (topology, requests) = read_back(generate(&shape(14), false).unwrap());
        assert!(topology.exchanges().eq(expected.exchanges()));
        assert!(topology.pathlets().eq(expected.pathlets()));
        assert!(topology.access_after(None).eq(expected.access_after(None)));
        assert_eq!(requests, expected_requests);
    }

    #[test]
    fn mixed_bandwidths_vary_within_their_ranges_and_follow_the_seed() {
        let benchmark = generate(&shape(7), true).unwrap();
        assert!(benchmark.files == generate(&shape(7), true).unwrap().files);
        let (topology, requests) = read_back(benchmark);
        let capacities = topology.pathlets().map(|(_, pathlet)| pathlet.bandwidth.mbps());
        let (least, most) = capacities.minmax().into_option().unwrap();
        assert!((50.0..200.0).contains(&least) && (1800.0..=2000.0).contains(&most));
        let demands = requests.iter().map(|named| named.request.bandwidth.mbps());
        let (least, most) = demands.minmax().into_option().unwrap();
        assert!((50.0..200.0).contains(&least) && (900.0..=1000.0).contains(&most));
    }

    #[test]
    fn twice_the_exchanges_have_four_times_the_pathlets() {
        let [full, double] = [229, 458].map(|size| generate(&shape(size), false).unwrap().pathlets);
        assert_eq!(full, shape(229).build().unwrap().0.pathlet_count());
        assert_eq!((double as f64 / full as f64).round(), 4.0);
    }
}
