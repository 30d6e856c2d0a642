//! Anchors against stamp-suite, an independent sender and reflector. `.ci/run` installs it.

use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Daemon, Site, eventually, free_address, text};

fn stamp_suite(options: &str) -> Command {
    let mut command = Command::new("stamp-suite");
    command.args(options.split(' ')).stderr(Stdio::null());
    command
}

fn port(address: &str) -> &str {
    address.rsplit(':').next().unwrap()
}

/// Passes each request on to a reflector, and holds its answer for so many milliseconds. It ends once the
/// returned delay is dropped.
fn relay(address: &str, reflector: &str) -> Arc<AtomicU64> {
    let delay = Arc::new(AtomicU64::new(0));
    let [near, far] = [address, "127.0.0.1:0"].map(|at| UdpSocket::bind(at).unwrap());
    far.connect(reflector).unwrap();
    for socket in [&near, &far] {
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    }
    let setting = Arc::downgrade(&delay);
    std::thread::spawn(move || {
        let mut packet = [0; 1500];
        while let Some(millis) = setting.upgrade().map(|delay| delay.load(Relaxed)) {
            let Ok((length, sender)) = near.recv_from(&mut packet) else { continue };
            let answer = far.send(&packet[..length]).and_then(|_| far.recv(&mut packet));
            std::thread::sleep(Duration::from_millis(millis));
            _ = answer.and_then(|length| near.send_to(&packet[..length], sender));
        }
    });
    delay
}

fn measured_ms(terms: &Value, asn: u32) -> Option<f64> {
    let own = terms.as_array()?.iter().find(|it| it["asn"] == asn)?;
    own["reflectors"][0]["latency_ms"].as_f64()
}

#[test]
#[ignore = "needs stamp-suite"]
fn a_slow_access_leg_moves_one_reservation_and_fails_another_until_it_is_well() {
    let site = Site::with_last_exchange_a();
    let access = "127.0.0.0/24,64601,a,3\n127.0.0.0/24,64601,b,9\n198.51.100.0/24,64602,c,2\n";
    site.write("net/access.csv", format!("prefix,asn,ixp,latency_ms\n{access}"));
    site.ok("cluster up --dir lab --scenario net --nodes 1 --anchors 2");
    site.ok("pki issue anchor:a --ca lab/pki --out a.toml");
    let [own, declared, reflector] = [(); 3].map(|()| free_address());
    let _anchor =
        site.spawn("a", site.command(&format!("anchor --ixp a --profile a.toml --stamp {own}")));
    let mut reflecting = stamp_suite(&format!("-i -S 127.0.0.1 -o {}", port(&reflector)));
    let _reflector = Daemon(reflecting.stdout(Stdio::null()).spawn().unwrap());
    let delay = relay(&declared, &reflector);
    let answers = || {
        let options = format!("-S 127.0.0.1 -r 127.0.0.1 -p {} -c 5 -d 20 -L 1", port(&own));
        let output = stamp_suite(&format!("{options} --output-format json")).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["packets_received"].clone()
    };

    let set = "access set --asn 64601 --ixp a --reflectors";
    let refusal = site.fails(2, &format!("{set} 127.0.1.1"));
    assert!(refusal.contains("not within the prefixes of AS64601"), "{refusal}");
    let request = "--to 198.51.100.9 --bandwidth 1M --latency 25ms";
    let free = site.book(&format!("--from 127.0.0.9 {request} --gamma 1"));
    let bound = site.book(&format!("--from 127.0.0.10 {request} --avoid-ixp b"));
    assert_eq!(site.wait_for(&free, "active")["ingress"], "a");
    assert_eq!(answers(), 0, "it reflects for a host that no ISP has declared");
    site.ok(&format!("{set} {declared}"));
    eventually("the reflector is measured", || measured_ms(&site.ok("access terms"), 64601));
    eventually("the anchor reflects", || (answers() == 5).then_some(()));

    delay.store(60, Relaxed);
    let reason = site.wait_for(&bound, "failed")["reason"].clone();
    assert!(text(&reason).contains("to a by AS64601 has slowed to "), "{reason}");
    eventually("the other has moved", || {
        (site.wait_for(&free, "active")["ingress"] == "b").then_some(())
    });
    eventually("the whole delay is measured", || {
        measured_ms(&site.ok("access terms"), 64601).filter(|ms| *ms >= 30.0)
    });
    delay.store(0, Relaxed);
    assert_eq!(site.wait_for(&bound, "active")["pathlets"], json!(["ac"]));
}

#[test]
#[ignore = "needs stamp-suite and the lab's tools"]
fn linux_anchors_measure_hosts_behind_routers_in_both_ip_versions() {
    let site = Site::new();
    site.ok("lab up --switch linux --routers");
    let on_ops = |line: &str| site.run(&format!("lab exec ops -- cxp-under-test --json {line}"));
    let cases = [("west", 64611, "10.1.0.2"), ("east", 64621, "fd00:2::2")];
    let _reflectors = cases.map(|(ixp, asn, address)| {
        let set = on_ops(&format!("access set --asn {asn} --ixp {ixp} --reflectors {address}"));
        assert!(set.status.success(), "{}", String::from_utf8_lossy(&set.stderr));
        site.spawn(ixp, site.command(&format!("lab exec {ixp}2 -- stamp-suite -i -S {address}")))
    });
    for (_, asn, address) in cases {
        let terms = || serde_json::from_slice(&on_ops("access terms").stdout).ok();
        eventually(&format!("{address} is measured"), || measured_ms(&terms()?, asn));
    }
}
