//! What can be lost, and the faults by which the leader would learn of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_proto::convert::{Field, required};
use cxp_proto::v1::{self, loss};
use cxp_topology::{Asn, Bandwidth, Invalid, IxpId, Pathlet, PathletId, PathletKey, RiskGroup};

use crate::leader::sandbox::Sandbox;
use crate::state::{AccessPort, Closure, ExchangeFault, Fault, Rejection, State};
use crate::stored::command::Kind;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    Exchange(IxpId),
    /// With its pathlets and its access.
    Isp(Asn),
    RiskGroup(RiskGroup),
    Pathlet(PathletId),
}

impl From<&Loss> for v1::Loss {
    fn from(loss: &Loss) -> Self {
        let subject = match loss {
            Loss::Exchange(id) => loss::Subject::Ixp(id.to_string()),
            Loss::Isp(asn) => loss::Subject::Asn(asn.number()),
            Loss::RiskGroup(group) => loss::Subject::RiskGroup(group.to_string()),
            Loss::Pathlet(id) => loss::Subject::PathletId(id.to_string()),
        };
        Self { subject: Some(subject) }
    }
}

impl Loss {
    pub fn read(wire: &v1::Loss, state: &State) -> Result<Self, Rejection> {
        Ok(match required(wire.subject.as_ref(), "losses")? {
            loss::Subject::Ixp(id) => {
                let id = id.parse().field("ixp")?;
                state.topology().exchange_key(&id).field("ixp")?;
                Self::Exchange(id)
            }
            loss::Subject::Asn(number) => Self::Isp(Asn::new(*number).field("asn")?),
            loss::Subject::RiskGroup(group) => Self::RiskGroup(group.parse().field("risk_group")?),
            loss::Subject::PathletId(id) => {
                Self::Pathlet(state.topology()[state.offers().pathlet_key(id)?].id.clone())
            }
        })
    }

    /// Those that take a pathlet down.
    fn of_pathlet(pathlet: &Pathlet) -> impl Iterator<Item = Self> {
        let groups = pathlet.risk_groups.iter().cloned().map(Self::RiskGroup);
        groups.chain([Self::Pathlet(pathlet.id.clone()), Self::Isp(pathlet.asn)])
    }

    /// Each that some leg relies on, by the bandwidth of those legs, most first.
    pub fn in_use(state: &State) -> Vec<Self> {
        let mut loads = BTreeMap::<Self, Bandwidth>::new();
        for leg in state.reservations().open().flat_map(|reservation| reservation.targets()) {
            let mut losses: BTreeSet<_> =
                leg.route.pathlets.iter().flat_map(|hop| Self::of_pathlet(hop)).collect();
            losses.extend(leg.route.exchanges().cloned().map(Self::Exchange));
            losses.extend(leg.route.access().map(|access| Self::Isp(access.asn)));
            for loss in losses {
                let load = loads.entry(loss).or_default();
                *load = *load + leg.bandwidth;
            }
        }
        let mut losses: Vec<_> = loads.into_iter().collect();
        losses.sort_by_key(|(_, load)| std::cmp::Reverse(*load));
        losses.into_iter().map(|(loss, _)| loss).collect()
    }
}

/// The pathlets and the access ports that some losses take with them.
#[derive(Default)]
pub(super) struct Parts {
    pathlets: BTreeMap<Loss, Vec<PathletKey>>,
    ports: BTreeMap<Loss, BTreeSet<AccessPort>>,
}

impl Parts {
    pub fn of(state: &State, is_wanted: impl Fn(&Loss) -> bool) -> Self {
        let mut parts = Self::default();
        for (key, pathlet) in state.topology().pathlets() {
            for loss in Loss::of_pathlet(pathlet).filter(&is_wanted) {
                parts.pathlets.entry(loss).or_default().push(key);
            }
        }
        for access in state.topology().access_after(None).filter(|it| is_wanted(&Loss::Isp(it.asn)))
        {
            parts
                .ports
                .entry(Loss::Isp(access.asn))
                .or_default()
                .insert(AccessPort::behind(&access));
        }
        parts
    }

    /// A name that nothing has is more likely a slip than a harmless loss.
    pub fn check(&self, losses: &[Loss]) -> Result<(), Invalid> {
        let is_empty =
            |loss: &&Loss| !self.pathlets.contains_key(loss) && !self.ports.contains_key(loss);
        losses.iter().filter(is_empty).try_for_each(|loss| match loss {
            Loss::Isp(asn) => {
                Err(Invalid::new("asn", format!("{asn} has no pathlet and no access")))
            }
            Loss::RiskGroup(group) => {
                Err(Invalid::new("risk_group", format!("no pathlet is in \"{group}\"")))
            }
            Loss::Exchange(_) | Loss::Pathlet(_) => Ok(()),
        })
    }

    /// Logs the faults, and returns the pathlets that are down.
    pub fn lose(
        &self,
        losses: &[Loss],
        sandbox: &mut Sandbox,
    ) -> Result<Vec<PathletKey>, Rejection> {
        let topology = sandbox.state.topology();
        let pathlets: Vec<_> =
            losses.iter().flat_map(|loss| self.pathlets.get(loss)).flatten().copied().collect();
        let down = |key: &PathletKey| {
            Kind::SetHealth(Fault::command(Some(Fault::Down), &topology[*key].id))
        };
        let mut faults: Vec<_> = pathlets.iter().map(down).collect();
        let closure = Closure { from_mtu: 0, problem: "its ISP is lost".into() };
        let ports = losses.iter().flat_map(|loss| self.ports.get(loss)).flatten();
        faults.extend(ports.map(|port| port.command(Some(&closure))));
        for loss in losses {
            if let Loss::Exchange(id) = loss {
                sandbox.anchors.disconnect(topology.exchange_key(id).field("ixp")?, Duration::ZERO);
                faults.push(ExchangeFault::command(Some(ExchangeFault::Down), id));
            }
        }
        sandbox.apply(None, faults).into_iter().try_for_each(|outcome| outcome.map(drop))?;
        Ok(pathlets)
    }
}
