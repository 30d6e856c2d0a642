//! A smaller scenario cut from a given one, with requests drawn afresh.

use fastrand::Rng;

use super::{Generated, NamedRequest};
use crate::{Invalid, Latency, PathRequest, Topology};

impl Generated {
    /// Keeps the first exchanges of `topology`. Each request joins two endpoints drawn from those of
    /// `models` that can still be reached, and has the bandwidth of a random one of them.
    pub fn cut_from(
        &self,
        topology: &Topology,
        models: &[NamedRequest],
    ) -> Result<(Topology, Vec<PathRequest>), Invalid> {
        let mut cut = Topology::default();
        for exchange in topology.exchanges().take(self.exchanges) {
            cut.put_exchange(exchange.clone())?;
        }
        for (_, pathlet) in topology.pathlets() {
            if cut.exchange(&pathlet.from).and(cut.exchange(&pathlet.to)).is_some() {
                cut.add_pathlet(pathlet.clone())?;
            }
        }
        for access in topology.access_after(None) {
            if cut.exchange(&access.ixp).is_some() {
                cut.put_access(&access)?;
            }
        }
        let ends = models.iter().flat_map(|model| [&model.request.from, &model.request.to]);
        let reached: Vec<_> = ends
            .filter(|end| match end {
                crate::Endpoint::Exchange(id) => cut.exchange(id).is_some(),
                address => cut.gates(address).is_ok(),
            })
            .collect();
        let mut rng = Rng::with_seed(self.seed);
        let mut draw = |_| {
            let from = (*rng.choice(&reached)?).clone();
            let to = (*rng.choice(&reached)?).clone();
            let bound = Latency::from_micros(
                rng.u32(self.bounds.start.micros()..=self.bounds.end.micros()),
            );
            Some(PathRequest::new(from, to, rng.choice(models)?.request.bandwidth, bound))
        };
        let requests: Option<_> = (0..self.requests).map(&mut draw).collect();
        let unreached = || {
            Invalid::new("exchanges", format!("no endpoint reaches the first {}", self.exchanges))
        };
        Ok((cut, requests.ok_or_else(unreached)?))
    }
}
