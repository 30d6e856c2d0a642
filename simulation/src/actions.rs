//! Carries out the steps of a history.

use cxp_engine::leader::{Rehearsal, Task};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{AddPathlets, Batch, Command, PutAccess, PutExchanges};
use cxp_proto::v1;

use crate::access::{access, learning_at};
use crate::ailments::Ailment;
use crate::client::{id_of, is_open, shape, terms, window};
use crate::cluster::Addressee;
use crate::diversity::SECOND_OF_PAIR;
use crate::history::{Action, CLIENTS, History, Pick, Step};
use crate::orders::{Body, Order, grant, offer_access};
use crate::ports::founding;
use crate::report::Verdict;
use crate::truth::Impairment;
use crate::world::{Event, World, exchange_name};

impl World {
    /// Starts a cluster with the history's network.
    pub fn found(&mut self, history: &History) -> Verdict {
        let exchanges = (0..history.exchanges)
            .map(|index| v1::Exchange { id: exchange_name(index), ..Default::default() });
        let pathlets = history
            .offers
            .iter()
            .enumerate()
            .map(|(index, offer)| self.pathlet(format!("p{index}"), offer));
        let sites = history.access.iter().enumerate();
        let reached = sites
            .flat_map(|(site, exchanges)| exchanges.iter().map(move |at| access(site, *at, false)));
        let mut commands = vec![
            Kind::RaiseVersion(cxp_proto::VERSION),
            Kind::PutExchanges(PutExchanges { exchanges: exchanges.collect() }),
            Kind::AddPathlets(AddPathlets { pathlets: pathlets.collect() }),
            Kind::PutAccess(PutAccess { access: reached.collect() }),
        ];
        commands.extend((0..CLIENTS).map(|client| grant(client, true)));
        commands.extend(history.access_offers.iter().copied().map(offer_access));
        if !history.sessions.is_empty() {
            commands.extend((0..history.exchanges).map(learning_at));
        }
        if history.has_ports {
            commands.extend(founding(history.exchanges));
        }
        commands.extend((0..history.exchanges).map(|index| {
            let abilities = v1::Abilities {
                ethernet: true,
                polices: true,
                codes: history.plain_switch != Some(index),
                outlives_agent: history.hardware.contains(&index),
                ..Default::default()
            };
            let steered = self.routers.isps_at(index);
            Kind::RegisterAnchor(history.anchor_kinds[index].hello(index, abilities, steered))
        }));
        let commands = commands
            .into_iter()
            .map(|kind| Command { kind: Some(kind), ..Command::default() })
            .collect();
        let outcomes = self.apply(Batch { now_unix_us: self.now, commands })?;
        assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
        self.truth.forget_access_rates();
        self.schedule(self.now, Event::Elect);
        Ok(())
    }

    pub fn picked(&self, Pick { of, nth }: Pick) -> Option<v1::Pathlet> {
        let view = self
            .clients
            .reservations
            .get(&of)
            .map(|watched| &watched.view)
            .filter(|view| is_open(view));
        let mut ids: Vec<_> =
            view.iter().flat_map(|view| &view.legs).flat_map(|leg| &leg.pathlet_ids).collect();
        if ids.is_empty() {
            ids.extend(self.truth.pathlets.keys());
        }
        self.truth.pathlets.get(*ids.get(nth % ids.len().max(1))?).cloned()
    }

    /// Counts an event for each open reservation that it concerns.
    pub fn count(
        &mut self,
        event: &'static str,
        concerns: impl Fn(&Self, &v1::Reservation) -> bool,
    ) {
        let met = self
            .clients
            .open()
            .filter(|(_, watched)| !watched.view.legs.is_empty() && concerns(self, &watched.view));
        for shape in met.map(|(_, watched)| shape(&watched.view)).collect::<Vec<_>>() {
            self.tally.meet(shape, event);
        }
    }

    pub fn count_on(&mut self, event: &'static str, pathlet: &String) {
        self.count(event, |_, view| view.legs.iter().any(|leg| leg.pathlet_ids.contains(pathlet)));
    }

    pub fn act(&mut self, step: &Step) -> Verdict {
        for (_, expectation) in self.clients.pending.values_mut() {
            *expectation = None;
        }
        self.clients.has_time_passed = false;
        self.clients.has_other_timer =
            self.cluster.state.next_event().is_some_and(|due| due.micros() < self.after(15));
        let order = self.order(step.number, &step.action);
        if let Some(order) = order {
            let expectation = self.is_quiet.then(|| self.expect(&order));
            self.clients.pending.insert(step.number, (order, expectation));
            self.call(step.number);
            // A client that has lost its connection repeats its call.
            if self.rng.u8(..10) == 0 {
                self.call(step.number);
            }
            return Ok(());
        }
        match step.action {
            Action::Impair(pick, impairment) => {
                let Some(pathlet) = self.picked(pick) else { return Ok(()) };
                if impairment == Impairment::Cut {
                    self.await_failover();
                }
                self.truth.impair(&pathlet.id, impairment);
                self.count_on(
                    if impairment == Impairment::Cut { "cut" } else { "impairment" },
                    &pathlet.id,
                );
                self.is_disturbed = true;
            }
            Action::BadPort { exchange, device, from_mtu } => {
                self.truth.bad_ports.insert((exchange_name(exchange), device), from_mtu);
                self.is_disturbed = true;
            }
            Action::MendAll => {
                self.excuse_unfound_filters();
                self.truth.impaired.clear();
                self.truth.bad_ports.clear();
                self.anchors.iter_mut().for_each(|anchor| anchor.refused_probes.clear());
            }
            Action::Afflict(exchange, ailment, millis) => {
                self.afflict(exchange, ailment, millis);
                self.routers.had_accident |= self.anchors[exchange].ailment == Some(Ailment::Dead);
                self.tell_routers(exchange)?;
            }
            Action::Disconnect(exchange, millis) => {
                let anchor = &mut self.anchors[exchange];
                anchor.offline_until = anchor.offline_until.max(self.now + millis as i64 * 1000);
                self.disconnect(exchange);
            }
            Action::Restart(exchange) => {
                let now = self.instant();
                self.anchors[exchange].restart(now);
                self.disconnect(exchange);
                self.is_disturbed = true;
                self.routers.had_accident = true;
                self.tell_routers(exchange)?;
            }
            Action::RejectRule(exchange) => self.anchors[exchange].is_full = true,
            Action::Sync(pick, ref offer) => self.sync(step.number, pick, offer)?,
            Action::ToggleExchange(first) => self.toggle_exchange(first),
            Action::Round => self.begin_round(),
            Action::Batch(ref wishes, all_or_nothing) => {
                self.begin_batch(step.number, wishes, all_or_nothing)
            }
            Action::Foresee(ref supposition) => self.foresee(step.number, supposition)?,
            Action::NewLeader => {
                self.count("new leader", |_, _| true);
                self.depose()?;
            }
            Action::Wait(seconds) => {
                self.is_quiet = false;
                self.run_until(self.after(seconds))?;
            }
            _ => {}
        }
        (0..self.anchors.len()).for_each(|exchange| self.review_handoffs(exchange, true));
        self.start_probing();
        Ok(())
    }

    pub fn rehearse(&mut self, caller: &str, work: &v1::Maintenance) {
        self.truth.maintenance.insert(u64::MAX, work.clone());
        self.count("maintenance", |world, view| {
            view.legs
                .iter()
                .any(|leg| world.truth.first_closure(leg, window(terms(view))).is_some())
        });
        self.truth.maintenance.remove(&u64::MAX);
        if let Ok(checked) = self.cluster.state.check_maintenance(work, None, self.time()) {
            self.submit(
                Some(caller),
                None,
                Task::Rehearse(Rehearsal::new(checked).into()),
                Addressee::NoOne,
            );
        }
    }

    pub fn call(&mut self, number: usize) {
        // One that makes no sense is dropped at its first try.
        let Some((order, _)) = self.clients.pending.get(&number) else { return };
        let Order { caller, body } = order.clone();
        let checked =
            |wire: v1::PathRequest| cxp_topology::PathRequest::try_from(&wire).map(Box::new).ok();
        let task = match body {
            Body::Request(wire) => {
                checked(wire).map(|request| Task::Request(id_of(number), request))
            }
            Body::Pair(wires) => {
                let [first, second] = wires.map(checked);
                let pair = first.zip(second).map(|(first, second)| {
                    [(id_of(number), *first), (id_of(number + SECOND_OF_PAIR), *second)]
                });
                pair.map(|pair| Task::Pair(pair.into()))
            }
            Body::Quote(wire) => checked(wire).map(Task::Quote),
            Body::Change(change) => Some(Task::Change(change.into())),
            Body::Write(command) => Some(Task::Write(command.into())),
        };
        match task {
            Some(task) => self.submit(
                Some(&caller),
                Some(format!("{caller}\0{number}")),
                task,
                Addressee::Step(number),
            ),
            None => _ = self.clients.pending.remove(&number),
        }
    }

    /// Clients find the new leader, repeat the calls that had no answer, and watch again.
    pub fn reconnect_clients(&mut self) -> Verdict {
        for number in self.clients.pending.keys().copied().collect::<Vec<_>>() {
            self.call(number);
        }
        let all = self.cluster.state.reservations().onwards_from(Default::default());
        self.watch(all.map(|reservation| reservation.serial).collect())
    }
}
