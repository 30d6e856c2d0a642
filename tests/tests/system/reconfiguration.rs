//! Paths that move while they carry traffic.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Site, TRIANGLE, eventually, text};
use crate::packets::{Wire, udp};

/// The first takes the direct pathlet but could do without it. The second can use nothing else.
const EASY: &str = "--from 192.0.2.1 --to 198.51.100.1 --bandwidth 100M --latency 50ms";
const TIGHT: &str = "--from a --to c --bandwidth 100M --latency 10ms";

/// Sends numbered packets of the easy flow for as long as `work` runs, and expects each of them once.
pub fn without_loss<T>(site: &Site, work: impl FnOnce() -> T) -> T {
    let wire = Wire::new(site);
    let done = AtomicBool::new(false);
    let packet = |number: u32| udp(9, &number.to_be_bytes());
    std::thread::scope(|scope| {
        // The sender reports each packet, so that the receiver knows how many to wait for.
        // It keeps only a little ahead, or a starved machine would overflow a socket.
        let (sent, awaited) = std::sync::mpsc::sync_channel(16);
        let wire = &wire;
        let done = &done;
        scope.spawn(move || {
            for number in (0..60_000).take_while(|&number| number < 10 || !done.load(Relaxed)) {
                wire.send(0, &packet(number));
                sent.send(number).unwrap();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let receiver = scope.spawn(move || {
            let pairs = awaited.into_iter().map(|number| (packet(number), wire.receive().1));
            let (sent, received): (BTreeSet<_>, BTreeSet<_>) = pairs.unzip();
            assert!(sent == received, "{} packets were lost", sent.difference(&received).count());
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Relaxed);
        receiver.join().unwrap();
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn wait_for_rule_counts(site: &Site, counts: [usize; 3]) {
    eventually("only the rules of the final paths are left", || {
        let audit = site.ok("audit");
        (audit["switches_checked"] == 3
            && ["a", "b", "c"].map(|ixp| site.rules(ixp).len()) == counts)
            .then_some(())
    });
}

#[test]
fn a_request_that_fits_only_if_another_moves_is_admitted_and_no_packet_is_lost() {
    let site = Site::cluster(TRIANGLE, "");
    let easy = site.book(EASY);
    let tight = without_loss(&site, || site.book(TIGHT));
    assert_eq!(site.wait_for(&easy, "active")["pathlets"], json!(["ab", "bc"]));
    assert_eq!(site.wait_for(&tight, "active")["pathlets"], json!(["ac"]));
    wait_for_rule_counts(&site, [2, 1, 2]);
}

#[test]
fn a_new_leader_finishes_a_move_that_the_old_one_began() {
    let site = Site::cluster(TRIANGLE, "");
    let easy = site.book(EASY);
    let leader = site.controller(true);
    let transit = site.anchor("b");
    without_loss(&site, || {
        // With its new transit anchor paused, the move cannot get past its first stage.
        site.signal(&transit, Signal::STOP);
        let request = site
            .command(&format!("--json path request {TIGHT} --wait 1min"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        eventually("the move has begun", || {
            (site.ok(&format!("path show {easy}"))["pathlets"] == json!(["ab", "bc"])).then_some(())
        });
        site.signal(&leader, Signal::KILL);
        site.signal(&transit, Signal::CONT);
        let tight: Value =
            serde_json::from_slice(&request.wait_with_output().unwrap().stdout).unwrap();
        site.wait_for(text(&tight["id"]), "active");
        wait_for_rule_counts(&site, [2, 1, 2]);
    });
    assert_eq!(site.ok("audit")["reservations"], 2);
}

#[test]
fn a_pinned_reservation_stays_and_a_patient_request_gets_its_turn() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let pinned = site.book(&format!("{EASY} --pin"));
    site.fails(3, &format!("path request {TIGHT}"));
    let waiting = site.ok(&format!("path request {TIGHT} --wait 1h"));
    assert_eq!(
        (&waiting["state"], &site.ok("reconfigure")["moves"]),
        (&json!("waiting"), &json!([]))
    );
    site.ok(&format!("path release {pinned}"));
    site.wait_for(text(&waiting["id"]), "active");
}

#[test]
fn the_periodic_round_shortens_a_detour_and_the_next_moves_nothing() {
    let mut site = Site::with_scenario(TRIANGLE);
    site.environment.push(("CXP_RECONFIGURE_INTERVAL", "200ms"));
    site.ok("cluster up --dir lab --scenario net");
    let tight = site.book(TIGHT);
    let easy = site.book(EASY);
    assert_eq!(site.wait_for(&easy, "active")["pathlets"], json!(["ab", "bc"]));
    without_loss(&site, || {
        site.ok(&format!("path release {tight}"));
        wait_for_rule_counts(&site, [1, 0, 1]);
    });
    assert_eq!(site.wait_for(&easy, "active")["pathlets"], json!(["ac"]));
    assert_eq!(site.ok("reconfigure")["moves"], json!([]));
}

#[test]
fn a_round_shows_its_plan_for_a_waiting_request_and_then_carries_it_out() {
    let mut site = Site::with_scenario("ac,1,a,c,100,10\nab,1,a,b,100,8\n");
    site.environment.push(("CXP_RECONFIGURE_INTERVAL", "0s"));
    site.ok("cluster up --dir lab --scenario net --nodes 1");
    let easy = site.book(EASY);
    let waiting = site.ok(&format!("path request {TIGHT} --wait 1h"))["id"].clone();
    site.ok("pathlet advertise --id bc --asn 1 --from b --to c --bandwidth 100M --latency 7ms");
    let plan = json!([
        { "id": easy, "reverse": false, "from_pathlets": ["ac"], "to_pathlets": ["ab", "bc"] },
        { "id": waiting, "reverse": false, "from_pathlets": null, "to_pathlets": ["ac"] },
    ]);
    assert_eq!(site.ok("reconfigure --dry-run")["moves"], plan);
    assert_eq!(site.wait_for(&easy, "active")["pathlets"], json!(["ac"]));
    let round = site.ok("reconfigure");
    assert_eq!((&round["moves"], &round["moved"]), (&plan, &json!(1)));
    site.wait_for(text(&waiting), "active");
}

#[test]
fn simulation_and_replay_report_where_paths_end_up() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.write(
        "net/requests.csv",
        "id,src,dst,bandwidth_mbps,max_latency_ms\neasy,a,c,100,50\ntight,a,c,100,10\n",
    );
    assert_eq!(site.ok("simulate net --out out.csv")["accepted"], 1);
    for command in [
        "simulate net --reconfigure",
        "simulate net --offline heurpaths",
        "simulate net --offline optflow",
        "replay net/requests.csv --concurrency 1",
    ] {
        let summary = site.ok(&format!("{command} --out out.csv"));
        assert_eq!(summary.get("upper_bound"), command.contains("offline").then_some(&json!(2)));
        assert!(
            site.read("out.csv").ends_with("easy,accepted,a,c,ab bc\ntight,accepted,a,c,ac\n"),
            "{command}"
        );
    }
    assert!(site.fails(2, "simulate net --out net/requests.csv").contains("this file is an input"));
}

#[test]
fn a_sweep_writes_a_row_for_each_run_and_its_charts() {
    let site = Site::new();
    let space = "--exchanges 3,5 --latency 100ms-150ms,200ms-250ms --paths 2 --lifetimes forever,20 --samplers pd,gw";
    let summary = site.ok(&format!(
        "sweep --out out {space} --requests 100 --seeds 2 --offline-up-to 3 --time-limit 100ms"
    ));
    assert_eq!((&summary["runs"], site.read("out/results.csv").lines().count()), (&json!(40), 41));
    assert!(site.read("out/online-acceptance-by-size.svg").contains("online, gw"));
    assert!(site.read("out/offline-time-by-latency.svg").contains("heurpaths-sampled, pd"));
}

#[test]
fn one_move_can_clear_several_hops_for_a_newcomer() {
    let site =
        Site::with_scenario("ab,1,a,b,100,9\nbc,1,b,c,100,9\nab2,2,a,b,100,1\nbc2,2,b,c,100,1\n");
    site.write(
        "net/requests.csv",
        "id,src,dst,bandwidth_mbps,max_latency_ms,avoid_asns\nany,a,c,10,50,\nall,a,c,100,50,2\n",
    );
    site.ok("simulate net --reconfigure --out out.csv");
    assert!(site.read("out.csv").ends_with("any,accepted,a,c,ab2 bc2\nall,accepted,a,c,ab bc\n"));
}
