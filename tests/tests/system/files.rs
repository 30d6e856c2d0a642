//! What every reader of files has in common: its limits, and naming all that is wrong at once.

use std::fs::File;
use std::io::Write;

use crate::harness::Site;

const OFFLOAD: &str = "plan offload --probes probes.csv --sets sets.csv --log";
const ASSIGN: &str = "plan assign --servers servers.csv --tariffs tariffs.csv";

/// Commands that read the file `f` line by line.
fn line_readers() -> [String; 4] {
    [
        "billing percentile f".into(),
        "plan peering --max-hops 3 --as-rel f".into(),
        format!("{ASSIGN} --as-rel as-rel.txt --zipf 5 --pfx2as f"),
        format!("{OFFLOAD} f"),
    ]
}

#[test]
fn every_reader_refuses_a_file_past_its_limit() {
    let site = Site::with_example("delivery");
    File::create(site.path("f")).unwrap().set_len(17 << 30).unwrap();
    site.write("users.csv", "where,users\n64500,1\n");
    for (command, limit) in [
        ("billing percentile f", "256 MiB"),
        ("plan peering --max-hops 3 --as-rel f", "256 MiB"),
        ("import ixf f --out net", "256 MiB"),
        ("import peeringdb f --out net", "256 MiB"),
        ("import sndlib f --out net", "256 MiB"),
        ("path list --profile f", "2 MiB"),
        ("controller --config f", "2 MiB"),
        (&format!("{OFFLOAD} f"), "16 GiB"),
        (&format!("{ASSIGN} --users users.csv --mrt f"), "16 GiB"),
    ] {
        let error = site.fails(2, command);
        assert!(error.contains(&format!("f: it holds more than the limit of {limit}")), "{error}");
    }
    assert!(site.fails(2, "restore f --data data").contains("not a cxp backup"));
}

#[test]
fn every_reader_of_lines_refuses_an_endless_one() {
    let site = Site::with_example("delivery");
    site.write("f", format!("\n{}", "1".repeat(2 << 20)));
    for command in line_readers() {
        let error = site.fails(2, &command);
        assert!(error.contains("f line 2: the line is longer than the limit of 1 MiB"), "{error}");
    }
}

#[test]
fn every_reader_of_lines_names_all_the_bad_ones() {
    let site = Site::with_example("delivery");
    site.write("f", "timestamp,value\nbad\nworse\n");
    for command in line_readers() {
        let error = site.fails(2, &command);
        assert!(error.contains("f line 2") && error.contains("f line 3"), "{error}");
    }
}

#[test]
fn a_log_that_unpacks_without_end_is_refused() {
    let site = Site::with_example("delivery");
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer.write_all(format!("{}\n", "x".repeat(500_000)).as_bytes()).unwrap();
    site.write("f", packer.finish().unwrap().repeat(2000));
    let error = site.fails(2, &format!("{OFFLOAD} f --skip-bad-lines"));
    assert!(error.contains("it unpacks to more than the limit of 200 times its size"), "{error}");
}

#[test]
fn a_list_of_servers_may_have_commas() {
    let site = Site::with_example("delivery");
    let command = format!("{OFFLOAD} access.log --clients clients.csv");
    let spaced = site.ok(&command);
    let with_commas = |cell: &str| format!("\"{}\"", cell.replace(' ', ", "));
    let quoted = |row: &str| row.split(',').map(with_commas).collect::<Vec<_>>().join(",") + "\n";
    let sets: String = site.read("sets.csv").lines().map(quoted).collect();
    assert!(sets.contains(", "));
    site.write("sets.csv", sets);
    assert_eq!(site.ok(&command)["runs"], spaced["runs"]);
}

#[test]
fn a_spreadsheets_separators_are_read_and_its_total_is_not() {
    let site = Site::with_example("delivery");
    let command = "plan peering --max-hops 3 --as-rel as-rel.txt";
    let links = site.read("as-rel.txt");
    let clean = site.ok(command);
    for separator in [",", ";", "\t"] {
        site.write("as-rel.txt", links.replace('|', separator));
        assert_eq!(site.ok(command)["connections"], clean["connections"]);
    }
    site.write("members.csv", "ix_id,asn\n1,64500\n2,64500\nTotal,129000\n");
    let error = site.fails(2, "import members members.csv --out net");
    assert!(error.contains("line 4") && error.contains("looks like a total"), "{error}");
}
