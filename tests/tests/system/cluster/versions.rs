//! The cluster version, and nodes that meet data of a later release.

use cxp_proto::Credentials;

use super::wire::{Fields, call, fields, log_id, vote};
use crate::harness::{Site, eventually, free_address};
use crate::rig::Rig;

const NEW_CALL: &str = "pki grant client:acme --max-advance 2y";

#[tokio::test(flavor = "multi_thread")]
async fn the_version_waits_for_every_member_and_names_the_one_that_is_missing() {
    let mut rig = Rig::unstarted(3);
    (0..2).for_each(|node| rig.start(node));
    rig.insist("exchange add net/ixps.csv");
    let message = rig.site.fails(1, NEW_CALL);
    assert!(message.contains("cluster version 2") && message.contains("node 2"), "{message}");
    assert_eq!(rig.site.ok("pki list"), serde_json::json!([]));

    // A file of several parts, of which only the last needs the new version, is kept out whole.
    let rows: String = (0..10_000).map(|number| format!("p{number},1,a,b,1,1,\n")).collect();
    let header = "id,asn,from,to,bandwidth_mbps,latency_ms,mtu";
    rig.site.write("jumbo.csv", format!("{header}\n{rows}last,1,a,b,1,1,9000\n"));
    assert!(rig.site.fails(1, "pathlet advertise jumbo.csv").contains("cluster version 2"));
    assert_eq!(rig.site.ok("pathlet list"), serde_json::json!([]));

    // A prefix takes its reservations along even so.
    rig.site.ok("pathlet advertise net/pathlets.csv");
    rig.site.ok("access advertise net/access.csv");
    rig.site.ok("pki issue client:acme --ca lab/pki --out acme.toml");
    rig.site.ok("pki grant client:acme --prefixes 192.0.2.0/24");
    rig.site.ok("path request --from 192.0.2.1 --to 198.51.100.1 --bandwidth 1M --latency 50ms --profile acme.toml");
    rig.site.ok("pki grant client:acme --prefixes 203.0.113.0/24");
    assert_eq!(rig.site.ok("path list"), serde_json::json!([]));

    rig.start(2);
    eventually("the version has risen", || {
        (rig.metric(2, "cxp_cluster_version") == Some(2.0)).then_some(())
    });
    rig.site.ok(NEW_CALL);
    assert_eq!(rig.site.ok("pki list")[0]["max_advance_days"], 730.0);
    rig.assert_replicas_agree().await;
}

#[tokio::test]
async fn a_node_that_is_sent_unknown_data_acknowledges_nothing_and_says_upgrade() {
    let unknown = || fields().number(99, 1);
    let entry = |rest: Fields| Fields([fields().nested(1, log_id(1, 1)).0, rest.0].concat());
    let append = |entry| ("Append", fields().nested(1, vote(1, 9, true)).nested(3, entry));
    let command = |command| append(entry(fields().nested(2, fields().nested(2, command))));
    let snapshot = |record: Fields| {
        let data = Fields([vec![record.0.len() as u8], record.0].concat());
        let meta = fields().nested(2, log_id(1, 5));
        let offer = fields().nested(1, vote(1, 9, true)).nested(2, meta);
        ("InstallSnapshot", offer.number(3, data.0.len() as u64).nested(4, data))
    };
    let messages = [
        append(entry(unknown())),
        command(unknown()),
        command(fields().nested(21, unknown())),
        command(fields().number(40, 3)),
        snapshot(fields().nested(1, fields().number(1, 3))),
        snapshot(unknown()),
    ];
    for (method, message) in messages {
        let site = Site::new();
        let address = free_address();
        let line = format!("controller --plaintext --join --data data --listen {address}");
        let mut node = site.spawn("node", site.command(&line));
        let is_up = || site.read("lab/logs/node.log").contains("is up");
        eventually("it is up", || is_up().then_some(()));
        let channel = cxp_proto::connect(&address, &Credentials::default()).unwrap();
        assert!(call(channel, "1 plaintext", method, message).await.is_err());
        let status = eventually("it has stopped", || node.0.try_wait().unwrap());
        let log = site.read("lab/logs/node.log");
        assert!(!status.success() && log.contains("upgrade cxp"), "{method}: {log}");

        // Nothing of it was stored.
        site.write("lab/logs/node.log", "");
        let _node = site.spawn("node", site.command(&line));
        eventually("it is up again", || is_up().then_some(()));
    }
}
