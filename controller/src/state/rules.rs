//! The rule compiler: what each switch should hold, as a pure function of the state.

use cxp_proto::v1::{Classifier, Link, NextHop, Output, Rule};
use cxp_topology::{Access, Handoff, IxpId, Label, Pathlet};

use super::{Leg, Reservation, Serial, Side, State};

impl State {
    /// One reservation's rules at one exchange.
    pub fn rules(&self, serial: Serial, ixp: &IxpId) -> Vec<Rule> {
        let Some(reservation) = self.reservation(serial) else { return Vec::new() };
        let rule = |leg: &Leg| match leg.route.exchanges().position(|at| at == ixp)? {
            0 => leg.is_steered().then(|| self.ingress_rule(reservation, leg))?,
            position => leg.is_installed().then(|| self.onward_rule(reservation, leg, position)),
        };
        reservation.legs.iter().filter_map(rule).collect()
    }

    /// Matches the client's packets, polices them, and pushes the first label.
    fn ingress_rule(&self, reservation: &Reservation, leg: &Leg) -> Option<Rule> {
        let (direction, ingress) = (leg.slot.direction, &leg.route.ingress);
        let flow = direction.flow(&reservation.request).map(Into::into);
        Some(Rule {
            label: reservation.terminal(direction, Side::Entry, &ingress.ixp)?.value(),
            reservation_id: reservation.id.to_string(),
            classifier: Some(Classifier { flow, police_kbps: leg.bandwidth.kbps() }),
            input: ingress.access.as_ref().map(access_link),
            outputs: vec![self.output(reservation, leg, 0)],
        })
    }

    /// Swaps the label, or pops it at the egress.
    fn onward_rule(&self, reservation: &Reservation, leg: &Leg, position: usize) -> Rule {
        let arriving = &leg.route.pathlets[position - 1];
        Rule {
            label: leg.labels[position - 1].value(),
            reservation_id: reservation.id.to_string(),
            classifier: None,
            input: Some(transit_link(arriving, arriving.to_handoff)),
            outputs: vec![self.output(reservation, leg, position)],
        }
    }

    /// How packets leave the exchange at this position of the leg.
    fn output(&self, reservation: &Reservation, leg: &Leg, position: usize) -> Output {
        let Some(pathlet) = leg.route.pathlets.get(position) else {
            let egress = &leg.route.egress;
            let exit = reservation.terminal(leg.slot.direction, Side::Exit, &egress.ixp);
            let link = egress.access.as_ref().map(access_link);
            return Output { link, label: exit.map(Label::value), next_hop: None };
        };
        let data_address = self.anchor(&pathlet.to).map(|anchor| anchor.data_address.clone());
        Output {
            link: Some(transit_link(pathlet, pathlet.from_handoff)),
            label: Some(leg.labels[position].value()),
            next_hop: Some(NextHop {
                ixp: pathlet.to.to_string(),
                data_address: data_address.unwrap_or_default(),
            }),
        }
    }
}

fn transit_link(pathlet: &Pathlet, handoff: Option<Handoff>) -> Link {
    Link {
        asn: pathlet.asn.number(),
        handoff: handoff.map(Into::into),
        latency_us: pathlet.latency.micros().into(),
        pathlet_id: pathlet.id.to_string(),
    }
}

fn access_link(access: &Access) -> Link {
    Link {
        asn: access.asn.number(),
        handoff: access.handoff.map(Into::into),
        latency_us: access.latency.micros().into(),
        pathlet_id: String::new(),
    }
}
