//! Times as people write them, durations, and waiting for a path.

use std::time::Duration;

use cxp_topology::Timestamp;
use serde_json::{Value, json};

use super::{BOOK, quiet_cluster};
use crate::harness::{Site, TRIANGLE, text};

const HOUR: Duration = Duration::from_secs(3600);

fn time(value: &Value) -> Timestamp {
    text(value).parse().unwrap()
}

#[test]
fn every_option_for_a_time_takes_it_as_people_write_it() {
    let mut site = quiet_cluster();
    site.environment.push(("TZ", "Asia/Tokyo"));
    let booked = site.json(&format!("{BOOK} --name x --start 'tomorrow 09:00 UTC' --for 1h30m"));
    assert!(text(&booked["start"]).ends_with("T09:00:00Z"));
    assert!(text(&booked["end"]).ends_with("T10:30:00Z"));
    let end = site.json("path modify x --end '2090-01-05 14:00 Europe/Berlin'")["end"].clone();
    assert_eq!(end, "2090-01-05T13:00:00Z");

    let output = site.shell("pathlet update ca --start +1h --end '5 Jan 2090 14:00'");
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "\"5 Jan 2090 14:00\" is taken in Asia/Tokyo: 2090-01-05T05:00:00Z\n"
    );
    assert_eq!(site.ok("pathlet list --from c")[0]["end"], "2090-01-05T05:00:00Z");
    let period = site.json("billing --start '2h ago' --end '1h ago'");
    assert_eq!(time(&period["end"]).since(time(&period["start"])), HOUR);
    site.ok("time set now");

    for (options, cause) in [
        (
            "--start 01/02/2090",
            "'--start <TIME>': countries read \"01/02/2090\" in different orders",
        ),
        ("--end '2090-10-29 02:30 Europe/Berlin'", "comes twice"),
        ("--end '2090-03-26 02:30 Europe/Berlin'", "clocks go forward"),
        ("--end yesterday", "error: --end: "),
        ("--end +1h --for 1h", "cannot be used with"),
        ("--for 0s", "above zero"),
    ] {
        let message = site.complaint(&format!("{BOOK} {options}"));
        assert!(message.contains(cause), "{options}: {message}");
    }
    site.environment.push(("TZ", "Nowhere/Land"));
    assert!(site.complaint(&format!("{BOOK} --end 2090-01-01")).contains("TZ names no known zone"));
}

#[test]
fn a_duration_counts_from_the_booking_and_is_safe_to_repeat() {
    let site = quiet_cluster();
    let before = Timestamp::now();
    let booked = site.ok(&format!("{BOOK} --for 1h --key k"));
    assert!((before + HOUR..Timestamp::now() + HOUR).contains(&time(&booked["end"])));
    let again = site.ok(&format!("{BOOK} --for 1h --key k"));
    assert_eq!([&again["id"], &again["end"]], [&booked["id"], &booked["end"]]);
}

#[test]
fn every_end_can_be_given_as_a_duration() {
    let site = quiet_cluster();
    let start = "--start 2090-01-01T00:00:00Z";
    site.ok(&format!("{BOOK} --name x {start} --for 1h"));
    assert_eq!(site.ok("path modify x --for 2h")["end"], "2090-01-01T02:00:00Z");
    let offer = "pathlet advertise --id new --asn 7 --from a --to b --bandwidth 1G --latency 1ms";
    site.ok(&format!("{offer} {start} --for 1d"));
    assert_eq!(site.ok("pathlet list --asn 7")[0]["end"], "2090-01-02T00:00:00Z");
    assert!(site.complaint("path modify x --for 1,500h").contains("a comma"));
}

#[test]
fn wait_active_returns_once_packets_flow_and_fails_if_they_do_not_in_time() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    assert_eq!(
        site.ok(&format!("{BOOK} --name soon --start +2s --wait-active"))["state"],
        "active"
    );
    site.assert_pings("soon");

    let output = site.run(&format!("--json {BOOK} --name late --start +1h --wait-active 200ms"));
    let shown: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &shown["state"]), (Some(1), &json!("scheduled")));
    assert!(String::from_utf8_lossy(&output.stderr).contains("still scheduled"));
    site.ok("path release late");
    assert!(site.fails(1, "path show late --wait-active 1h").contains("is released"));
    assert!(site.complaint(&format!("{BOOK} --hold 1min --wait-active")).contains("path commit"));
}

#[test]
fn maintenance_can_be_moved_lengthened_and_renamed_by_its_isp() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let [owner, other] = ["isp:64512", "isp:64513"].map(|it| site.as_identity(it));
    site.book("--from a --to c --bandwidth 1M --latency 10ms --name tight --for 10h");
    site.ok(&format!("maintenance announce --pathlet ac --start +20h --for 1h {owner}"));
    let announced = site.ok("maintenance list");
    let window = || {
        let work = site.ok("maintenance list")[0].clone();
        time(&work["end"]).since(time(&work["start"]))
    };
    assert_eq!(window(), HOUR);
    let rehearsal = site.ok("maintenance change 1 --start +1h --for 2h --dry-run");
    assert_eq!([&rehearsal["id"], &rehearsal["stuck"]], [&Value::Null, &json!(1)]);
    for options in ["--for 2h", "--note mine"] {
        let message = site.complaint(&format!("maintenance change 1 {options} {other}"));
        assert_eq!(message, "error: there is no maintenance 1");
    }
    assert!(site.complaint("maintenance change 1 --start +30h").starts_with("error: --start: "));
    assert_eq!(site.ok("maintenance list"), announced);

    site.ok(&format!("maintenance change 1 --for 3h --note CHG-7 {owner}"));
    assert_eq!((window(), text(&site.ok("maintenance list")[0]["note"])), (3 * HOUR, "CHG-7"));
    site.ok(&format!("maintenance change 1 --start now --for 1h {owner}"));
    site.wait_for("tight", "failed");
    assert!(site.complaint("maintenance change 1 --start +5min").contains("--start: this maint"));
    site.ok("maintenance change 1 --end +2s");
    site.ok("path show tight --wait-active");
    assert_eq!(site.ok("maintenance list"), json!([]));
    site.ok("audit");
}
