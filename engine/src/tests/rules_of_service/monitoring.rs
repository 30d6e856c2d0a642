//! What the leader makes of anchors' measurements, and whom it blames.

use cxp_proto::v1::{Measurements, PathletMeasurement, Witness};

use super::*;
use crate::monitor::Monitor;
use crate::state::ExchangeFault;

/// A leader's monitor, with anchors that report each second unless they are lost.
struct Watcher {
    rig: Rig,
    monitor: Monitor,
    anchors: AnchorTable,
    now: Duration,
    /// What the anchor at the start of each pathlet reports of it.
    measured: Vec<PathletMeasurement>,
    /// What a witness says, in milliseconds, of any pathlet that it is asked about.
    quiet_ms: Option<u64>,
    /// Whether probes pass through a switch whose anchor is lost.
    tests_pass: bool,
}

fn silent(id: &str) -> PathletMeasurement {
    PathletMeasurement { id: id.into(), silent: true, silent_us: 300_000, ..Default::default() }
}

fn taking(id: &str, micros: u64) -> PathletMeasurement {
    PathletMeasurement { id: id.into(), latency_us: Some(micros), ..Default::default() }
}

impl Watcher {
    fn new(pathlets: &[&str], outlives_agent: bool) -> Self {
        let mut rig = Rig::upgraded(pathlets.iter().map(|id| hop(id)).collect());
        for ixp in EXCHANGES {
            let abilities = Some(v1::Abilities {
                polices: true,
                codes: true,
                outlives_agent,
                ..Default::default()
            });
            rig.happen(Kind::RegisterAnchor(v1::Hello {
                ixp: ixp.into(),
                abilities,
                ..Default::default()
            }));
        }
        let mut watcher = Self {
            rig,
            monitor: Monitor::default(),
            anchors: anchors(),
            now: Duration::ZERO,
            measured: Vec::new(),
            quiet_ms: None,
            tests_pass: false,
        };
        watcher.run(2000);
        watcher
    }

    fn lose(&mut self, ixp: &str) {
        self.anchors.disconnect(self.rig.key(ixp), self.now);
    }

    fn report(&mut self, from: IxpKey, measurements: Measurements) {
        if self.anchors.contact(from).is_some() {
            self.anchors.hear(from, false, self.now);
            self.monitor.record(&self.rig.state, &self.anchors, from, measurements, self.now);
        }
    }

    fn run(&mut self, millis: u32) {
        for _ in 0..millis / 100 {
            self.now += Duration::from_millis(100);
            for from in (0..EXCHANGES.len()).map(IxpKey::new) {
                if self.now.subsec_millis() == 100 {
                    self.report(
                        from,
                        Measurements { pathlets: self.measured.clone(), ..Default::default() },
                    );
                }
            }
            self.anchors.review(&self.rig.state, self.now);
            let verdicts = self.monitor.verdicts(&self.rig.state, &self.anchors, self.now);
            for (exchange, pathlets) in verdicts.questions {
                let witness =
                    |pathlet_id| Some(Witness { pathlet_id, quiet_us: self.quiet_ms? * 1000 });
                let witnesses = pathlets.into_iter().filter_map(witness).collect();
                self.report(exchange, Measurements { witnesses, ..Default::default() });
            }
            if self.tests_pass {
                for (pathlet, _) in verdicts.tests {
                    self.monitor.switch_forwards(&self.rig.state, &pathlet, self.now);
                }
            }
            verdicts.commands.into_iter().for_each(|command| self.rig.happen(command));
        }
    }

    fn fault(&self, id: &str) -> Option<Fault> {
        self.rig.state.health().fault(&id.parse().unwrap())
    }

    fn exchange_fault(&self, ixp: &str) -> Option<ExchangeFault> {
        self.rig.state.health().exchange_fault(&ixp.parse().unwrap())
    }

    fn faults_on_record(&self) -> u64 {
        self.rig.state.compliance(self.rig.now).iter().map(|it| it.outages + it.slowdowns).sum()
    }
}

#[test]
fn silence_is_a_fault_only_once_the_far_anchor_has_heard_nothing_either() {
    for (quiet_ms, fault) in [(None, None), (Some(20), None), (Some(400), Some(Fault::Down))] {
        let mut watcher = Watcher::new(&["ab"], false);
        watcher.measured = vec![silent("ab")];
        watcher.quiet_ms = quiet_ms;
        watcher.run(if fault.is_some() { 200 } else { 10_000 });
        assert_eq!(
            (watcher.fault("ab"), watcher.faults_on_record()),
            (fault, fault.is_some().into())
        );
    }
}

#[test]
fn an_anchor_of_version_1_vouches_by_answering_once_it_has_settled() {
    let mut watcher = Watcher::new(&["ab"], false);
    let far = watcher.rig.key("b");
    watcher.anchors.connect(far, 1, watcher.now);
    watcher.anchors.confirm(far, 0, watcher.now);
    watcher.measured = vec![silent("ab")];
    watcher.run(1000);
    assert_eq!(watcher.fault("ab"), None);
    watcher.run(300);
    assert_eq!(watcher.fault("ab"), Some(Fault::Down));
}

#[test]
fn small_delays_count_only_where_they_put_a_leg_over_its_bound() {
    let mut watcher = Watcher::new(&["ab", "bc", "cd"], false);
    let strict = watcher.rig.book(request("a", "c", 10, 3));
    let lax = watcher.rig.book(request("c", "d", 10, 9));
    watcher.measured = vec![taking("ab", 2400), taking("bc", 4000), taking("cd", 4000)];
    watcher.run(1500);
    assert_eq!(watcher.rig.shown(strict).state(), Active);
    watcher.run(2500);
    assert_eq!([strict, lax].map(|it| watcher.rig.shown(it).state()), [Failed, Active]);
    // The 1.4 ms of the first may be the anchors' clocks.
    assert_eq!((watcher.fault("cd"), watcher.faults_on_record()), (None, 1));
    watcher.run(10_000);
    assert_eq!(watcher.rig.shown(strict).state(), Failed);
    watcher.measured = vec![taking("ab", 1100), taking("bc", 1100)];
    watcher.run(3500);
    assert_eq!(watcher.rig.shown(strict).state(), Active);
}

#[test]
fn a_lossy_pathlet_and_one_that_drops_full_size_packets_are_left_and_blamed() {
    let lossy = PathletMeasurement { lossy: true, ..taking("ab1", 1000) };
    let narrow = PathletMeasurement { drops_full_size: true, ..taking("ab1", 1000) };
    for (measurement, words) in [(lossy, "loses packets"), (narrow, "full MTU")] {
        let mut watcher = Watcher::new(&["ab1"], false);
        let serial = watcher.rig.book(request("a", "b", 10, 9));
        watcher.measured = vec![measurement];
        watcher.run(3000);
        let shown = watcher.rig.shown(serial);
        assert!(shown.state() == Failed && shown.reason.contains(words), "{shown:?}");
        assert_eq!(watcher.faults_on_record(), 1);
    }
}

#[test]
fn a_dead_software_switch_is_down_at_any_place_on_a_path_and_blames_no_one() {
    for (dead, measured) in [("a", vec![]), ("b", vec![silent("ab")]), ("c", vec![silent("bc")])] {
        let mut watcher = Watcher::new(&["ab", "bc"], false);
        let serial = watcher.rig.book(request("a", "c", 10, 9));
        watcher.lose(dead);
        watcher.measured = measured;
        watcher.quiet_ms = Some(2500);
        watcher.run(3200);
        let shown = watcher.rig.shown(serial);
        assert!(shown.reason.contains(&format!("the switch of {dead} is down")), "{shown:?}");
        assert_eq!((shown.state(), watcher.faults_on_record()), (Failed, 0));

        watcher.measured.clear();
        watcher.quiet_ms = Some(0);
        let key = watcher.rig.key(dead);
        watcher.anchors.connect(key, cxp_proto::VERSION, watcher.now);
        watcher.anchors.confirm(key, 0, watcher.now);
        watcher.run(200);
        assert_eq!(watcher.rig.shown(serial).state(), Active);
    }
}

#[test]
fn a_lost_anchor_whose_switch_may_forward_moves_nothing_and_shows_as_unknown() {
    // A software switch that is still heard, a tested OpenFlow switch, and one that cannot be tested.
    for (outlives_agent, lost, measured) in
        [(false, "b", taking("ab", 1000)), (true, "b", silent("ab")), (true, "c", silent("bc"))]
    {
        let mut watcher = Watcher::new(&["ab", "bc"], outlives_agent);
        let serial = watcher.rig.book(request("a", "c", 10, 9));
        watcher.lose(lost);
        watcher.measured = vec![measured];
        watcher.quiet_ms = Some(50);
        watcher.tests_pass = true;
        watcher.run(20_000);
        let shown = watcher.rig.shown(serial);
        assert!(
            shown.state() == Active && shown.delivery_unknown && shown.reason.contains("unknown")
        );
        assert_eq!(watcher.exchange_fault(lost), Some(ExchangeFault::Unknown));
    }
}

#[test]
fn an_openflow_switch_that_passes_no_test_is_down_within_five_seconds() {
    let mut watcher = Watcher::new(&["ab", "bc"], true);
    watcher.rig.book(request("a", "c", 10, 9));
    watcher.lose("b");
    watcher.measured = vec![silent("ab")];
    watcher.run(4000);
    assert_eq!(
        (watcher.exchange_fault("b"), watcher.fault("ab")),
        (Some(ExchangeFault::Down), None)
    );
}

#[test]
fn a_leader_that_has_stood_still_takes_no_anchor_for_lost() {
    let mut watcher = Watcher::new(&["ab"], false);
    let serial = watcher.rig.book(request("a", "b", 10, 9));
    watcher.now += Duration::from_millis(9100);
    watcher.anchors.excuse(Duration::from_millis(9100), watcher.now);
    watcher.run(100);
    assert!(!watcher.rig.shown(serial).delivery_unknown);
    assert_eq!(watcher.anchors.away(&watcher.rig.state), []);
}
