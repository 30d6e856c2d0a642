//! Searching as if the faults of pathlets had ended.

use cxp_stitching::{Network, effort};
use cxp_topology::{Latency, PathletKey};

use crate::state::State;

/// The steps that it takes to lift one fault, and to put it back.
const STEPS_EACH: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FaultyPathlet {
    pub key: PathletKey,
    advertised: Latency,
    /// What searches go by while the fault lasts.
    assumed: Latency,
}

pub fn faulty_pathlets(state: &State) -> Vec<FaultyPathlet> {
    let faults = state.health().faults().filter_map(|(id, fault)| {
        let key = state.topology().pathlet_key(id)?;
        let advertised = state.topology()[key].latency;
        Some(FaultyPathlet { key, advertised, assumed: fault.latency() })
    });
    faults.collect()
}

/// Runs `work` as if these pathlets were sound.
pub fn despite<T>(
    network: &mut Network,
    faulty: &[FaultyPathlet],
    work: impl FnOnce(&mut Network) -> T,
) -> T {
    effort::spend(STEPS_EACH * faulty.len());
    for pathlet in faulty {
        network.assume_latency(pathlet.key, pathlet.advertised);
    }
    let result = work(network);
    for pathlet in faulty {
        network.assume_latency(pathlet.key, pathlet.assumed);
    }
    result
}
