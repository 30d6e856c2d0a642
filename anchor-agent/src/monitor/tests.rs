use std::time::Duration;

use cxp_proto::v1::{NextHop, Protection, protection::Kind};

use super::*;

/// A standby ingress, with a clock of its own.
struct Ingress {
    monitor: Monitor,
    rule: Rule,
    now: Instant,
}

impl Ingress {
    fn new() -> Self {
        let output = |leg_index: u32| Output {
            link: Some(Link { pathlet_id: format!("p{leg_index}"), ..Link::default() }),
            label: Some(100 + leg_index),
            next_hop: Some(NextHop { has_anchor: true, ..NextHop::default() }),
            leg_index,
            ipv6: false,
        };
        let protection = Some(Protection { kind: Kind::Standby.into(), ..Protection::default() });
        let rule =
            Rule { label: 16, outputs: vec![output(0), output(1)], protection, ..Rule::default() };
        let mut monitor = Monitor::new(1000);
        let now = Instant::now();
        monitor.replace(None, Some(&rule), now);
        Self { monitor, rule, now }
    }

    /// Lets time pass with only these legs echoing, and returns the leg in use.
    fn run(&mut self, ms: u32, alive: &[u32]) -> u32 {
        for _ in 0..ms {
            self.now += Duration::from_millis(1);
            let mut echoes = Vec::new();
            self.monitor.tick(self.now, |output, probe| {
                echoes.extend(alive.contains(&output.leg_index).then_some(probe))
            });
            echoes.iter().for_each(|echo| self.monitor.hear(echo, self.now, Timestamp::now()));
        }
        self.monitor.narrow(&self.rule).outputs[0].leg_index
    }

    fn silent(&mut self) -> Vec<String> {
        self.monitor
            .take_measurements(Instant::now())
            .into_iter()
            .filter(|it| it.silent)
            .map(|it| it.id)
            .collect()
    }
}

#[test]
fn the_ingress_leaves_a_silent_leg_quickly_and_returns_slowly() {
    let mut ingress = Ingress::new();
    assert_eq!(
        [ingress.run(100, &[0, 1]), ingress.run(10, &[1]), ingress.run(25, &[1])],
        [0, 0, 1]
    );
    ingress.run(200, &[1]);
    assert_eq!([ingress.run(1900, &[0, 1]), ingress.run(200, &[0, 1])], [1, 0]);
}

#[test]
fn silence_on_both_legs_switches_nothing() {
    let mut ingress = Ingress::new();
    assert_eq!(
        [ingress.run(100, &[0, 1]), ingress.run(5000, &[]), ingress.run(100, &[0, 1])],
        [0; 3]
    );
}

#[test]
fn a_pathlet_is_silent_after_several_misses_and_unwatched_with_its_last_rule() {
    let mut ingress = Ingress::new();
    ingress.run(1000, &[0, 1]);
    ingress.run(250, &[0]);
    assert_eq!(ingress.silent(), [""; 0]);
    ingress.run(400, &[0]);
    assert_eq!(ingress.silent(), ["p1"]);
    ingress.run(250, &[0, 1]);
    assert_eq!(ingress.silent(), [""; 0]);
    ingress.monitor.replace(Some(&ingress.rule), None, ingress.now);
    assert!(ingress.monitor.is_idle());
}
