//! Changes of many offers at once: an ISP's whole list, and an exchange that is removed.

use cxp_engine::leader::{PathletSync, Task};
use cxp_engine::stored::PutExchanges;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::{self, maintenance::Subject};
use cxp_topology::Asn;

use crate::client::terms;
use crate::cluster::Addressee;
use crate::history::{Offer, Pick};
use crate::orders::OPERATOR;
use crate::report::{Verdict, Violation, require};
use crate::studies::countdown;
use crate::truth::Truth;
use crate::world::{World, exchange_name};

impl Truth {
    /// The pathlets that a command withdraws together.
    pub fn withdrawn_by(&self, command: &Kind) -> Vec<String> {
        match command {
            Kind::WithdrawPathlets(all) => all.ids.clone(),
            Kind::RemoveExchange(ixp) => {
                let is_here = |it: &&v1::Pathlet| it.from_ixp == *ixp || it.to_ixp == *ixp;
                self.pathlets.values().filter(is_here).map(|it| it.id.clone()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// All but its transit pathlets.
    pub fn remove_exchange(&mut self, ixp: &str) {
        self.removed.insert(ixp.into());
        self.access.retain(|access| access.ixp != ixp);
        self.maintenance.retain(|_, work| work.subject != Some(Subject::Ixp(ixp.into())));
        self.closed_ports.retain(|(at, _), _| at != ixp);
        self.quarantined.remove(ixp);
        self.anchor_kinds.remove(ixp);
        for (_, terms) in self.access_terms.iter_mut().filter(|((at, _), _)| at == ixp) {
            *terms = Default::default();
        }
    }
}

impl World {
    /// The commands are planned now, and meet whatever happens before they are logged.
    pub fn sync(&mut self, number: usize, pick: Pick, offer: &Offer) -> Verdict {
        let Some((gone, situation)) = self.picked(pick).zip(self.situation()) else {
            return Ok(());
        };
        let own = self.truth.pathlets.values().filter(|it| it.asn == gone.asn && it.id != gone.id);
        let mut list: Vec<_> = own.cloned().collect();
        let mut changed = 0;
        if let Some(next) = list.first_mut() {
            next.bandwidth_kbps = if next.bandwidth_kbps == 10_000 { 40_000 } else { 10_000 };
            changed = 1;
        }
        let new = v1::Pathlet { asn: gone.asn, ..self.pathlet(format!("n{number}"), offer) };
        let is_known = |ixp: &String| !self.truth.removed.contains(ixp);
        let added = u64::from(is_known(&new.from_ixp) && is_known(&new.to_ixp));
        list.extend((added == 1).then_some(new));

        let caller = format!("isp:{}", gone.asn);
        let identity = caller.parse().expect("an identity");
        let asn = Asn::new(gone.asn).expect("an ISP");
        let is_dry_run = self.is_quiet;
        let list = list.into_iter();
        let plan =
            PathletSync::plan(situation, Some(&identity), asn, list, is_dry_run, &countdown());
        let PathletSync { commands, report, .. } =
            plan.map_err(|it| Violation { rule: 3, what: format!("a sync fails: {it}") })?;
        require!(
            3,
            (report.added, report.changed, &report.withdrawn_ids[..])
                == (added, changed, &[gone.id][..]),
            "a sync reports {report:?}"
        );
        self.tally.syncs += 1;
        for command in commands {
            self.submit(Some(&caller), None, Task::Write(command.into()), Addressee::NoOne);
        }
        Ok(())
    }

    pub fn toggle_exchange(&mut self, first: usize) {
        let commands = match self.truth.removed.first() {
            Some(ixp) => {
                let hello = self.truth.hellos[ixp].clone();
                let exchanges = vec![v1::Exchange { id: hello.ixp.clone(), ..Default::default() }];
                vec![Kind::PutExchanges(PutExchanges { exchanges }), Kind::RegisterAnchor(hello)]
            }
            None => {
                let is_named = |ixp: &String| {
                    self.clients.open().map(|(_, it)| terms(&it.view)).any(|it| {
                        it.src == *ixp
                            || it.dst == *ixp
                            || it.receivers.iter().any(|to| to.dst == *ixp)
                    })
                };
                let count = self.anchors.len();
                let mut names = (first..first + count).map(|index| exchange_name(index % count));
                let ixp = names.find(|ixp| !is_named(ixp));
                vec![Kind::RemoveExchange(ixp.unwrap_or(exchange_name(first)))]
            }
        };
        for command in commands {
            self.submit(Some(OPERATOR), None, Task::Write(command.into()), Addressee::NoOne);
        }
    }
}
