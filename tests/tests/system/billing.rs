//! Settlement in a live cluster.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Site, eventually};
use crate::packets::{Wire, udp};

/// What the first invoice line says was carried, to the nearest packet of 1,000 bytes.
fn billed_packets(site: &Site) -> Option<u64> {
    let bill: Value = serde_json::from_slice(&site.run("--json billing --lines").stdout).ok()?;
    let line = &bill["lines"][0];
    Some((line["rate_mbps"].as_f64()? * line["seconds"].as_f64()? * 1e6 / 8000.0).round() as u64)
}

#[test]
fn usage_is_billed_once_across_a_change_of_leader_and_a_release() {
    let site = Site::cluster("", "");
    site.ok("billing commission 10%");
    site.ok("pathlet advertise --id 007 --asn 64512 --from a --to c --bandwidth 1G --latency 1ms --price 900000 --billed-on volume");
    for (identity, profile) in
        [("client:acme", "acme"), ("client:other", "other"), ("isp:64512", "isp")]
    {
        site.ok(&format!("pki issue {identity} --ca lab/pki --out {profile}.toml"));
    }
    let id = site.book("--from a --to c --bandwidth 1G --latency 9ms --profile acme.toml");
    let wire = Wire::new(&site);
    let label = site.wait_for(&id, "active")["ingress_label"].clone();
    let send = |packets| {
        for _ in 0..packets {
            wire.send(label.as_u64().unwrap(), &udp(9, &[0; 972]));
            wire.receive();
        }
    };
    send(10);
    eventually("ten packets are billed", || billed_packets(&site).filter(|&count| count == 10));
    send(5);
    site.signal(&site.controller(true), Signal::KILL);
    send(7);
    site.assert_pings(&id);
    send(3);
    site.ok(&format!("path release {id}"));
    let billed =
        eventually("the rest are billed", || billed_packets(&site).filter(|&count| count >= 25));
    assert_eq!(billed, 25);

    let bill = site.ok("billing");
    let micros = |key: &str| (bill[key].as_f64().unwrap() * 1e6).round() as i64;
    assert_eq!(micros("invoiced"), micros("paid_out") + micros("margin"));
    assert_eq!(micros("margin"), (micros("invoiced") + 5) / 10);
    let seen = |profile| {
        let own = site.ok(&format!("billing --profile {profile}.toml"));
        json!([own["invoices"], own["payouts"], own["margin"]])
    };
    assert_eq!(seen("acme"), json!([bill["invoices"], [], null]));
    assert_eq!(seen("isp"), json!([[], bill["payouts"], null]));
    assert_eq!(seen("other"), json!([[], [], null]));
    let csv = String::from_utf8(site.run("billing --lines --csv").stdout).unwrap();
    assert!(csv.contains(&format!("invoice,client:acme,{id},'007,volume,")), "{csv}");
    assert!(site.fails(2, "billing --month 2001-01").contains("kept only from"));
}

#[test]
fn a_percentile_counts_a_gap_as_zero_and_also_gives_the_figure_without() {
    let site = Site::new();
    let rows = (1..=18)
        .chain([20])
        .map(|n| format!("{},{}\n", 1_700_000_000 + 300 * n + n % 3, n * 37_500_000));
    site.write("port.csv", format!("timestamp,value\n{}", rows.collect::<String>()));
    let expected =
        json!({ "samples": 19, "missing": 1, "p95_mbps": 18.0, "p95_without_gaps_mbps": 20.0 });
    assert_eq!(site.ok("billing percentile port.csv"), expected);
}

#[test]
fn a_percentile_of_bit_rates_takes_units_in_its_cells() {
    let site = Site::new();
    for (unit, plain) in [("bps", "2e9"), ("mbps", "2000")] {
        let command = format!("billing percentile port.csv --unit {unit}");
        for (cell, highest) in [("2,5 Gbit/s", 2500.0), ("900M", 2000.0)] {
            site.write("port.csv", format!("timestamp;value\n0;{plain}\n300;{cell}\n"));
            assert_eq!(site.ok(&command)["p95_mbps"], highest, "{cell} among {unit}");
        }
    }
    assert!(site.fails(2, "billing percentile port.csv").contains("not a plain number"));
}

#[test]
fn a_percentile_takes_a_pollers_export_as_it_comes() {
    let site = Site::new();
    let rows = ["00:00,4e6,1", "00:05,NaN,NaN", "00:10,2e6,1", "00:10,2e6,1", "00:10,3e6,1"];
    let rows = rows.map(|row| format!("2030-01-01 {row}\n")).concat();
    site.write("graph.csv", format!("Title,uplink\n\nDate,In,Out\n{rows}"));
    let command = "billing percentile graph.csv --column in --unit bps";
    let expected =
        json!({ "samples": 3, "missing": 1, "p95_mbps": 4.0, "p95_without_gaps_mbps": 4.0 });
    assert_eq!(site.ok(command), expected);
    let warnings = String::from_utf8(site.run(command).stderr).unwrap();
    assert!(warnings.contains("line 7: an earlier row has the same step"), "{warnings}");
    assert!(warnings.contains("the column \"Out\" is ignored"), "{warnings}");

    for (seconds, words, step) in
        [(1800, "30 minutes", "30min"), (60, "1 minute", "1min"), (86_400, "24 hours", "24h")]
    {
        let rows = (0..5_u64).map(|n| format!("{},{}\n", n * seconds, seconds * 125_000));
        site.write("port.csv", format!("timestamp,value\n{}", rows.collect::<String>()));
        let error = site.fails(2, "billing percentile port.csv");
        assert!(
            error.contains(&format!("the step is {words},")) && error.contains(step),
            "{error}"
        );
        assert_eq!(site.ok(&format!("billing percentile port.csv --step {step}"))["p95_mbps"], 1.0);
    }
}
