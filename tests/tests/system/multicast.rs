//! Trees, and changes of protection, with real packets.

use etherparse::PacketBuilder;
use serde_json::json;

use crate::harness::{Site, TRIANGLE, eventually};
use crate::packets::Wire;
use crate::reconfiguration::without_loss;

fn to_the_group(number: u8) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [232, 1, 1, 1], 64)
        .udp(9, 9)
        .write(&mut packet, &[number])
        .unwrap();
    packet
}

#[test]
fn a_tree_delivers_each_packet_once_to_each_of_three_receivers() {
    let site = Site::with_scenario("ab,1,a,b,10,2\nbc,1,b,c,10,2\nbd,1,b,d,10,2\n");
    site.write("net/ixps.csv", "id,name,latitude,longitude\na,A,,\nb,B,,\nc,C,,\nd,D,,\n");
    site.ok("cluster up --dir lab --scenario net --nodes 1");
    let tree = "--from 192.0.2.1 --to 232.1.1.1 --bandwidth 10M --latency 20ms";
    assert!(
        site.fails(3, &format!("path request {tree} --receiver b,d=4ms")).contains("receiver d")
    );
    let id = site.book(&format!("{tree} --receiver 198.51.100.1,b=3ms,d"));
    let wires = ["b", "c", "d"].map(|ixp| Wire::to(&site, ixp));
    // Each switch keeps packets in order, so a second copy would come before the next packet.
    let each_gets = |wires: &[Wire], numbers: std::ops::Range<u8>| {
        for packet in numbers.map(to_the_group) {
            wires[0].send(0, &packet);
            wires.iter().for_each(|wire| assert_eq!(wire.receive(), (0, packet.clone())));
        }
    };
    each_gets(&wires, 0..20);
    assert_eq!(site.ok(&format!("path ping {id}"))["received"], 15);
    assert!(site.ok(&format!("path ping {id} --receiver d"))["min_ms"].as_f64().unwrap() >= 5.0);
    site.ok(&format!("path trace {id}"));

    site.ok(&format!("path leave {id} d"));
    eventually("its branch is gone", || site.rules("d").is_empty().then_some(()));
    each_gets(&wires[..2], 20..30);
    site.ok(&format!("path join {id} d=5ms"));
    assert_eq!(
        site.wait_for(&id, "active")["receivers"][2],
        json!({ "to": "d", "max_latency_ms": 5.0 })
    );
    each_gets(&wires, 30..40);
    assert!(site.fails(2, &format!("path join {id} d")).contains("already"));

    site.ok("pathlet withdraw bd");
    site.wait_for(&id, "degraded");
    let ping = site.ok(&format!("path ping {id}"));
    assert_eq!((&ping["sent"], &ping["received"]), (&json!(15), &json!(10)));
    assert!(site.fails(1, &format!("path ping {id} --receiver d")).contains("does not reach d"));
    assert_eq!(site.ok("audit")["ok"], true);
}

#[test]
fn protection_changes_in_place_with_no_loss() {
    let site = Site::cluster(&format!("{TRIANGLE}third,64514,a,c,100,12\n"), "--nodes 1");
    let id = site.book("--from 192.0.2.1 --to 198.51.100.1 --bandwidth 100M --latency 50ms");
    let mut counted = 0;
    without_loss(&site, || {
        for (how, legs) in [("standby", 2), ("fec:2+1", 3), ("duplicate", 2), ("none", 1)] {
            site.ok(&format!("path modify {id} --protect {how}"));
            assert_eq!(site.wait_for(&id, "active")["legs"].as_array().unwrap().len(), legs);
            let packets = site.rules("a")[0]["packets"].as_u64().unwrap();
            assert!(std::mem::replace(&mut counted, packets) <= packets);
        }
    });
}
