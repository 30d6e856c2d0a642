//! Access pathlets whose STAMP reflectors are further away than advertised.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use cxp_proto::v1::AccessMeasurement;
use cxp_topology::{Access, Asn, IxpKey, Latency};

use super::flaps::Flaps;
use super::latency::{LEG_TOLERANCE, NOISE};
use super::{Scene, Verdicts};
use crate::state::{AccessId, access_id};
use crate::stored::SetAccessDelay;
use crate::stored::command::Kind;

/// A delay counts once it has lasted this long.
const PERSISTENCE: Duration = Duration::from_secs(2);
/// One that can no longer be measured is forgotten after this long.
const MEMORY: Duration = Duration::from_secs(60);

/// What an access pathlet's latency should be taken to be, beside what it is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Slower,
    Faster,
    Unmeasured,
}

#[derive(Default)]
pub(super) struct AccessLegs {
    /// By exchange, the slowest reflector of each access pathlet in its anchor's last report.
    measured: BTreeMap<IxpKey, BTreeMap<AccessId, Latency>>,
    /// Each with the time since which it has held.
    findings: BTreeMap<AccessId, (Finding, Duration)>,
    flaps: Flaps<AccessId>,
}

impl AccessLegs {
    pub fn record(
        &mut self,
        Scene { state, .. }: Scene<'_>,
        from: IxpKey,
        all: &[AccessMeasurement],
    ) {
        let ixp = &state.topology()[from].id;
        let read = |it: &AccessMeasurement| {
            let asn = Asn::new(it.asn).ok()?;
            let address: SocketAddr = it.reflector.parse().ok()?;
            state.offers().access_terms(ixp, asn).filter(|it| it.reflectors.contains(&address))?;
            let access = state.offers().access_behind_reflector(ixp, asn, address.ip())?;
            Some((access_id(&access), Latency::checked(it.latency_us?).unwrap_or(Latency::MAX)))
        };
        let mut slowest = BTreeMap::new();
        for (id, latency) in all.iter().filter_map(read) {
            let known = slowest.entry(id).or_insert(latency);
            *known = latency.max(*known);
        }
        self.measured.insert(from, slowest);
    }

    pub fn judge(&mut self, Scene { state, anchors, now }: Scene<'_>, verdicts: &mut Verdicts) {
        self.measured.retain(|exchange, _| anchors.confirmed(*exchange).is_some());
        self.flaps.forget_old(now);
        let slow = state.offers().slow_access().filter(|it| anchors.is_synced(state, &it.ixp));
        let measured = self.measured.values().flat_map(BTreeMap::keys).cloned();
        let ids: BTreeSet<_> = slow.map(|access| access_id(&access)).chain(measured).collect();
        let earlier = std::mem::take(&mut self.findings);
        for id in ids {
            let Some(access) = state.topology().access(id.0, id.1, &id.2) else { continue };
            let exchange = state.topology().exchange_key(&access.ixp).ok();
            let measured = exchange.and_then(|key| self.measured.get(&key)?.get(&id).copied());
            let advertised = state.offers().as_advertised(access.clone()).latency;
            let Some(finding) = compare(&access, advertised, measured) else { continue };
            let since = earlier.get(&id).filter(|it| it.0 == finding).map_or(now, |it| it.1);
            let wait = match finding {
                Finding::Slower => PERSISTENCE,
                Finding::Faster => self.flaps.hold_down(&id),
                Finding::Unmeasured => MEMORY,
            };
            if now < since + wait {
                verdicts.is_undecided = true;
                self.findings.insert(id, (finding, since));
                continue;
            }
            let delay = measured.filter(|latency| *latency > advertised + NOISE);
            verdicts.commands.push(Kind::SetAccessDelay(SetAccessDelay::new(&id, delay)));
            if finding == Finding::Slower {
                self.flaps.count(id, now);
            }
        }
    }
}

/// `None` if what is assumed is near enough.
fn compare(assumed: &Access, advertised: Latency, measured: Option<Latency>) -> Option<Finding> {
    let Some(measured) = measured else { return Some(Finding::Unmeasured) };
    let is_well_again = assumed.latency > advertised && measured <= advertised + NOISE;
    if measured > assumed.latency + LEG_TOLERANCE {
        Some(Finding::Slower)
    } else if is_well_again || measured.max(advertised) + LEG_TOLERANCE < assumed.latency {
        Some(Finding::Faster)
    } else {
        None
    }
}
