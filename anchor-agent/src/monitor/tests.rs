//! Two monitors with a pathlet between them, on a clock of their own.

use cxp_proto::v1::{NextHop, PathletMeasurement, Protection, protection::Kind};

use super::*;

const LATENCY_MS: u64 = 5;

fn link(id: &str) -> Link {
    Link {
        pathlet_id: id.into(),
        latency_us: LATENCY_MS * 1000,
        mtu: 1500,
        monitor_address: "127.0.0.1:1".into(),
        ..Link::default()
    }
}

fn output(id: &str, label: u32) -> Output {
    let next_hop = Some(NextHop { has_anchor: true, ..NextHop::default() });
    Output { link: Some(link(id)), label: Some(label), next_hop, ..Output::default() }
}

/// Its legs are over the pathlets `p1` and `p2`, which are also the numbers of their sequences.
fn standby_rule(label: u32) -> Rule {
    let leg = |index: u32| Output {
        leg_index: index,
        sequence: u64::from(index) + 1,
        ..output(&format!("p{}", index + 1), 2 * label + index)
    };
    let protection = Some(Protection { kind: Kind::Standby.into(), ..Protection::default() });
    Rule { label, outputs: vec![leg(0), leg(1)], protection, ..Rule::default() }
}

#[derive(Default)]
struct Faults {
    cut: Vec<&'static str>,
    /// The chances of losing a probe on a pathlet, in the far switch, and its echo.
    loss: f64,
    /// The same, on `p1` alone.
    p1_loss: f64,
    far_loss: f64,
    echo_loss: f64,
    drops_full_size: bool,
    /// How long each switch takes, for the near one on the way out.
    near_delay_ms: u64,
    far_delay_ms: u64,
    /// The most that the near switch takes on top, at random for each packet.
    near_jitter_ms: u64,
    /// What the pathlet `p1` takes on top.
    detour_ms: u64,
    missing_label: Option<u32>,
    /// The far switch drops all that enters its table.
    far_table_drops: bool,
    /// Until this time the far anchor does not run. It then stamps all that has waited for it.
    far_is_stopped_until_ms: u64,
    near_is_stopped_until_ms: u64,
    /// The far anchor runs only once in so many milliseconds.
    far_slice_ms: Option<u64>,
}

enum Delivery {
    Near(Probe),
    Far(Probe),
    Echo(Probe),
}

struct Pair {
    near: Monitor,
    far: Monitor,
    faults: Faults,
    rng: fastrand::Rng,
    origin: Instant,
    ms: u64,
    under_way: Vec<(u64, Delivery)>,
    sent: u64,
    switches: u32,
    /// All that the near anchor has reported, a second apart or when it was urgent.
    reports: Vec<PathletMeasurement>,
}

impl Pair {
    fn new(rules: impl IntoIterator<Item = Rule>, seed: u64) -> Self {
        Self::with_limits(rules, ProbeLimits::default(), seed)
    }

    fn with_limits(rules: impl IntoIterator<Item = Rule>, limits: ProbeLimits, seed: u64) -> Self {
        fastrand::seed(seed);
        let origin = Instant::now();
        let mut pair = Self {
            near: Monitor::new(limits, origin),
            far: Monitor::new(ProbeLimits::default(), origin),
            faults: Faults::default(),
            rng: fastrand::Rng::with_seed(seed),
            origin,
            ms: 0,
            under_way: Vec::new(),
            sent: 0,
            switches: 0,
            reports: Vec::new(),
        };
        for rule in rules {
            pair.near.replace(None, Some(&rule), origin);
            for output in rule.outputs {
                pair.far.replace(
                    None,
                    Some(&Rule { input: output.link, ..Rule::default() }),
                    origin,
                );
            }
        }
        pair.far.confirm(origin);
        pair.run(1500);
        pair
    }

    fn over_one_pathlet(seed: u64) -> Self {
        Self::new([Rule { outputs: vec![output("p1", 16)], ..Rule::default() }], seed)
    }

    fn now(&self) -> Instant {
        self.origin + Duration::from_millis(self.ms)
    }

    fn run(&mut self, ms: u64) -> Vec<PathletMeasurement> {
        for _ in 0..ms {
            self.ms += 1;
            self.deliver();
            self.send();
            let news = self.near.take_news();
            self.switches += u32::from(news.has_switched);
            if news.is_urgent || self.ms.is_multiple_of(1000) {
                self.reports.extend(self.near.take_measurements(self.now()).pathlets);
            }
        }
        std::mem::take(&mut self.reports)
    }

    fn far_runs(&self) -> bool {
        let has_slice = self.faults.far_slice_ms.is_none_or(|slice| self.ms.is_multiple_of(slice));
        has_slice && self.ms >= self.faults.far_is_stopped_until_ms
    }

    fn deliver(&mut self) {
        let now = self.now();
        let time = Timestamp::from_micros(self.ms as i64 * 1000);
        let far_runs = self.far_runs();
        if let Some(due) = self.far.next_due().filter(|due| far_runs && *due <= now) {
            self.far.note_lateness(now - due, now);
        }
        let near_runs = self.ms >= self.faults.near_is_stopped_until_ms;
        let is_due = |(at, delivery): &mut (u64, Delivery)| {
            *at <= self.ms
                && if matches!(delivery, Delivery::Far(_)) { far_runs } else { near_runs }
        };
        let due: Vec<_> = self.under_way.extract_if(.., is_due).collect();
        for (_, delivery) in due {
            let echo = match delivery {
                Delivery::Near(probe) => self.near.arrive(probe, now).map(|(_, echo)| echo),
                Delivery::Echo(echo) => {
                    self.near.hear(&echo, now, time);
                    None
                }
                Delivery::Far(probe)
                    if self.faults.far_table_drops && !probe.pathlet_id.is_empty() =>
                {
                    None
                }
                Delivery::Far(_) if self.rng.f64() < self.faults.far_loss => {
                    self.far.overrun(now);
                    None
                }
                Delivery::Far(probe) if probe.purpose() == Purpose::Heartbeat => Some(probe),
                Delivery::Far(probe) => {
                    self.far.arrive(probe.arrived(time), now).map(|(_, echo)| echo)
                }
            };
            if self.rng.f64() >= self.faults.echo_loss {
                self.under_way
                    .extend(echo.map(|echo| (self.ms + LATENCY_MS, Delivery::Echo(echo))));
            }
        }
    }

    fn send(&mut self) {
        let now = self.now();
        let time = Timestamp::from_micros(self.ms as i64 * 1000);
        let far_runs = self.far_runs();
        let Self { near, far, faults, rng, under_way, sent, ms, .. } = self;
        if far_runs && far.next_due().is_some_and(|due| due <= now) {
            let mut returned = Vec::new();
            far.tick(now, |_, probe| match faults.far_slice_ms {
                // It is back before the slice ends.
                Some(_) => returned.push(probe),
                None => under_way.push((*ms + faults.far_delay_ms, Delivery::Far(probe))),
            });
            returned.into_iter().for_each(|probe| _ = far.arrive(probe, now));
        }
        if *ms < faults.near_is_stopped_until_ms || near.next_due().is_none_or(|due| due > now) {
            return;
        }
        near.tick(now, |way, probe| {
            *sent += 1;
            let jitter =
                if faults.near_jitter_ms > 0 { rng.u64(..faults.near_jitter_ms) } else { 0 };
            let left = *ms + faults.near_delay_ms + jitter;
            let Way::Out(output) = way else {
                return under_way.push((left, Delivery::Near(probe)));
            };
            let id = output.link.as_ref().unwrap().pathlet_id.as_str();
            let is_lost = faults.cut.contains(&id)
                || rng.f64() < faults.loss
                || (id == "p1" && rng.f64() < faults.p1_loss)
                || (faults.drops_full_size && probe.size > 0)
                || (output.label.is_some() && output.label == faults.missing_label);
            let detour = if id == "p1" { faults.detour_ms } else { 0 };
            let arrival = left + LATENCY_MS + detour + faults.far_delay_ms;
            under_way.extend((!is_lost).then(|| (arrival, Delivery::Far(probe.sent(time)))));
        });
    }

    /// For how many milliseconds the far anchor has heard nothing on `p1`, if it will say.
    fn witness(&mut self) -> Option<u64> {
        self.far.ask_for_witnesses(vec!["p1".into()], self.now());
        self.run(5);
        self.far.take_measurements(self.now()).witnesses.pop().map(|it| it.quiet_us / 1000)
    }

    fn avoided(&self) -> Vec<u64> {
        self.near.avoided().iter().copied().collect()
    }
}

fn is_sound(report: &PathletMeasurement) -> bool {
    !report.silent && !report.lossy && !report.drops_full_size && report.latency_us < Some(7500)
}

#[test]
fn a_cut_is_reported_within_half_a_second_and_witnessed() {
    let mut pair = Pair::over_one_pathlet(1);
    assert!(pair.witness() < Some(100));
    pair.faults.cut = vec!["p1"];
    let report = pair.run(450).pop().unwrap();
    assert!(report.silent && pair.witness() >= Some(report.silent_us / 1000), "{report:?}");
    pair.faults.cut.clear();
    assert!(!pair.run(150).pop().unwrap().silent);
}

#[test]
fn a_report_says_how_old_its_latest_echo_is() {
    let mut pair = Pair::over_one_pathlet(1);
    pair.run(400);
    pair.faults.cut = vec!["p1"];
    let age_ms = pair.run(100).pop().unwrap().echo_age_us / 1000;
    assert!((90..=200).contains(&age_ms), "{age_ms} ms");
}

#[test]
fn an_anchor_is_no_witness_for_a_second_after_an_overrun() {
    let mut pair = Pair::over_one_pathlet(1);
    pair.faults.cut = vec!["p1"];
    pair.far.overrun(pair.now());
    pair.run(900);
    assert_eq!(pair.witness(), None);
    pair.run(100);
    assert!((1000..1100).contains(&pair.witness().unwrap()));
}

#[test]
fn a_switch_that_drops_what_a_pathlet_brings_is_no_witness_and_reports_its_hand_off() {
    let mut pair = Pair::over_one_pathlet(1);
    let problems_after = |pair: &mut Pair, seconds| {
        for _ in 0..seconds {
            assert_eq!(pair.witness(), None);
            pair.run(1000);
        }
        pair.far.take_measurements(pair.now()).handoff_problems.len()
    };
    pair.faults.far_table_drops = true;
    assert_eq!([2, 3].map(|seconds| problems_after(&mut pair, seconds)), [0, 1]);
    pair.faults.far_table_drops = false;
    pair.run(2100);
    assert_eq!(problems_after(&mut pair, 0), 0);
}

#[test]
fn a_slow_switch_at_either_end_makes_no_pathlet_slow_and_the_near_one_none_silent() {
    for (near_delay_ms, far_delay_ms) in [(400, 0), (30, 0), (0, 30), (0, 400)] {
        let mut pair = Pair::over_one_pathlet(1);
        pair.faults = Faults { near_delay_ms, far_delay_ms, ..Faults::default() };
        let mut reports = pair.run(10_000);
        // The controller asks the far anchor before it believes that.
        reports.retain(|report| !(report.silent && far_delay_ms > 0));
        assert!(reports.len() > 5 && reports.iter().all(is_sound), "{reports:?}");
    }
}

#[test]
fn a_switch_whose_delay_varies_makes_no_pathlet_slow_and_hides_no_larger_delay() {
    for seed in 0..10 {
        let mut pair = Pair::over_one_pathlet(seed);
        pair.faults.near_jitter_ms = 60;
        let reports = pair.run(120_000);
        assert!(reports.iter().all(is_sound), "{:?}", reports.iter().find(|it| !is_sound(it)));
        pair.faults.detour_ms = 100;
        assert!(pair.run(10_000).pop().unwrap().latency_us > Some(50_000));
    }
}

#[test]
fn a_far_anchor_that_was_stopped_for_a_while_makes_no_pathlet_slow() {
    for stop_ms in (900..3000).step_by(70) {
        let mut pair = Pair::over_one_pathlet(stop_ms);
        pair.faults.far_is_stopped_until_ms = pair.ms + stop_ms;
        let reports = pair.run(stop_ms + 2000);
        let slowest = reports.iter().filter_map(|report| report.latency_us).max().unwrap();
        assert!(slowest < (LATENCY_MS + 2) * 1000, "{slowest} µs after a stop of {stop_ms} ms");
    }
}

#[test]
fn a_far_anchor_that_runs_only_now_and_then_makes_no_pathlet_slow() {
    for slice_ms in [12, 33, 90, 101, 202, 400] {
        let mut pair = Pair::over_one_pathlet(slice_ms);
        pair.faults.far_slice_ms = Some(slice_ms);
        let reports = pair.run(60_000);
        let slowest = reports.iter().filter_map(|report| report.latency_us).max();
        assert!(slowest < Some((LATENCY_MS + 2) * 1000), "{slowest:?} µs with {slice_ms} ms");
        pair.faults = Faults { detour_ms: 3, ..Faults::default() };
        assert!(pair.run(6000).pop().unwrap().latency_us >= Some(7000));
    }
}

#[test]
fn a_real_delay_is_measured_through_a_slow_switch() {
    let mut pair = Pair::over_one_pathlet(1);
    pair.faults = Faults { far_delay_ms: 30, detour_ms: 20, ..Faults::default() };
    assert!((24_000..=26_000).contains(&pair.run(5000).pop().unwrap().latency_us.unwrap()));
}

#[test]
fn five_per_cent_of_loss_is_found_within_twenty_seconds_and_forgiven_once_it_ends() {
    for seed in 0..30 {
        let mut pair = Pair::over_one_pathlet(seed);
        pair.faults.loss = 0.05;
        assert!(pair.run(19_000).pop().unwrap().lossy, "seed {seed}");
        assert!(pair.run(10_000).iter().all(|report| report.lossy), "seed {seed}");
        pair.faults.loss = 0.0;
        assert!(is_sound(&pair.run(8000).pop().unwrap()), "seed {seed}");
    }
}

#[test]
fn loss_is_sampled_also_by_an_anchor_whose_routine_probes_take_their_whole_share() {
    let rule = |n| Rule { label: n, outputs: vec![output(&format!("p{n}"), n)], ..Rule::default() };
    let mut pair = Pair::new((1..=400).map(rule), 1);
    pair.faults.p1_loss = 0.2;
    // Routine probes alone would have had under 20 chances.
    let lossy: BTreeSet<_> =
        pair.run(9000).into_iter().filter(|it| it.lossy).map(|it| it.id).collect();
    assert_eq!(lossy, ["p1".to_owned()].into());
}

#[test]
fn lost_echoes_and_an_overloaded_far_switch_make_no_pathlet_lossy() {
    for (echo_loss, far_loss) in [(0.2, 0.0), (0.0, 0.2)] {
        let mut pair = Pair::over_one_pathlet(1);
        pair.faults = Faults { echo_loss, far_loss, ..Faults::default() };
        let reports = pair.run(60_000);
        assert!(reports.len() > 20 && reports.iter().all(|it| !it.lossy && !it.drops_full_size));
    }
}

#[test]
fn a_pathlet_that_drops_only_full_size_packets_is_found_and_is_not_silent() {
    let mut pair = Pair::over_one_pathlet(1);
    pair.faults.drops_full_size = true;
    let reports = pair.run(5000);
    assert!(reports.last().unwrap().drops_full_size);
    assert!(reports.iter().all(|report| !report.silent && !report.lossy));
    pair.faults.drops_full_size = false;
    assert!(is_sound(&pair.run(2000).pop().unwrap()));
}

#[test]
fn all_probes_keep_to_the_rate_and_heartbeats_come_first() {
    let plain =
        |n| Rule { label: n, outputs: vec![output(&format!("q{n}"), n)], ..Rule::default() };
    let mut pair = Pair::new((100..700).map(plain).chain([standby_rule(16)]), 1);
    pair.faults.loss = 0.3;
    pair.sent = 0;
    pair.run(5000);
    assert!((4000..=5200).contains(&pair.sent), "{}", pair.sent);
    pair.faults.loss = 0.0;
    pair.run(2500);
    pair.faults.cut = vec!["p1"];
    pair.run(35);
    assert_eq!(pair.avoided(), [1]);
}

#[test]
fn a_thousand_standby_paths_cost_no_more_than_one() {
    let [one, thousand] =
        [1, 1000].map(|count| Pair::new((16..16 + count).map(standby_rule), 1).sent);
    assert_eq!(one, thousand);
}

#[test]
fn the_ingress_leaves_a_silent_leg_quickly_and_returns_slowly() {
    let mut pair = Pair::new([standby_rule(16)], 1);
    pair.faults.cut = vec!["p1"];
    let mut avoided_after = |ms| {
        pair.run(ms);
        let avoided = pair.avoided();
        pair.faults.cut.retain(|_| pair.ms < 1700);
        avoided
    };
    assert_eq!([20, 15, 200, 1900, 200].map(&mut avoided_after), [&[][..], &[1], &[1], &[1], &[]]);
}

#[test]
fn failover_is_as_quick_after_the_agent_was_stopped_or_the_backup_has_slowed() {
    for (stop_ms, detour_ms) in [(300, 0), (0, 15)] {
        let mut pair = Pair::new([standby_rule(16)], 1);
        pair.faults.near_is_stopped_until_ms = pair.ms + stop_ms;
        pair.faults.detour_ms = detour_ms;
        pair.run(1500);
        assert_eq!(pair.switches, 0);
        pair.faults.cut = vec!["p2"];
        pair.run(35 + detour_ms);
        assert_eq!(pair.avoided(), [2]);
    }
}

#[test]
fn a_leg_that_has_just_returned_is_used_at_once_if_the_other_dies() {
    let mut pair = Pair::new([standby_rule(16)], 1);
    for (cut, ms) in [(vec!["p1"], 100), (vec![], 100), (vec!["p2"], 40)] {
        pair.faults.cut = cut;
        pair.run(ms);
    }
    assert_eq!(pair.avoided(), [2]);
}

#[test]
fn nothing_switches_for_silence_on_both_legs_a_longer_leg_or_one_missing_rule() {
    let faults = [
        Faults { cut: vec!["p1", "p2"], ..Faults::default() },
        Faults { near_delay_ms: 300, ..Faults::default() },
        Faults { missing_label: Some(32), ..Faults::default() },
    ];
    for faults in faults {
        let mut pair = Pair::new((16..19).map(standby_rule), 1);
        pair.faults.detour_ms = 80;
        pair.run(3000);
        pair.switches = 0;
        pair.faults = Faults { detour_ms: 80, ..faults };
        pair.run(3000);
        pair.faults = Faults { detour_ms: 80, ..Faults::default() };
        pair.run(1000);
        assert_eq!((pair.switches, pair.avoided()), (0, vec![]));
    }
}

#[test]
fn a_new_leg_takes_the_traffic_only_once_it_has_been_heard() {
    let whole = standby_rule(16);
    let backup_alone = Rule { outputs: whole.outputs[1..].into(), ..whole.clone() };
    let mut pair = Pair::new([backup_alone.clone()], 1);
    pair.near.replace(Some(&backup_alone), Some(&whole), pair.now());
    assert_eq!(pair.avoided(), [1]);
    pair.run(20);
    assert_eq!(pair.avoided(), [0; 0]);
    pair.near.replace(Some(&whole), None, pair.now());
    pair.run(20);
    assert_eq!(pair.near.next_due(), None);
}

#[test]
fn fillers_show_a_small_loss_in_time_where_routine_probes_are_rare() {
    let limits = ProbeLimits { interval: Duration::from_secs(1), ..ProbeLimits::default() };
    for seed in 0..20 {
        let rule = Rule { outputs: vec![output("p1", 16)], ..Rule::default() };
        let mut pair = Pair::with_limits([rule], limits, seed);
        assert!(pair.run(10_000).iter().all(is_sound));
        // Ten packets and four loopbacks a second, so nothing is being sampled.
        assert!(pair.sent < 14 * 12, "{}", pair.sent);
        pair.faults.loss = 0.05;
        assert!(pair.run(19_000).iter().any(|report| report.lossy), "seed {seed}");
    }
}
