//! Pathlets that are tunnels, and anchors that speak different encapsulations.

use super::*;

fn tunnel(id: &str, kbps: u64, mtu: u32) -> v1::Pathlet {
    let ends = v1::Tunnel { from: "192.0.2.1".into(), to: "192.0.2.2".into() };
    v1::Pathlet { tunnel: Some(ends.into()), bandwidth_kbps: kbps, mtu: Some(mtu), ..hop(id) }
}

fn hello(ixp: &str, kind: &str) -> Kind {
    let tunnels = kind != "openflow";
    let lacks_mpls = kind == "linux";
    let abilities = v1::Abilities { polices: true, tunnels, lacks_mpls, ..Default::default() };
    Kind::RegisterAnchor(v1::Hello {
        ixp: ixp.into(),
        data_address: if tunnels { "192.0.2.2:4789" } else { "" }.into(),
        abilities: Some(abilities),
        ..Default::default()
    })
}

fn rig_with_tunnels() -> Rig {
    let mut rig = Rig::upgraded(Vec::new());
    for ixp in EXCHANGES {
        rig.commit(hello(ixp, "software")).unwrap();
    }
    rig
}

#[test]
fn a_tunnels_headers_count_against_its_bandwidth_and_its_mtu() {
    let mut rig = rig_with_tunnels();
    rig.advertise(vec![tunnel("ab", 1570, 1550), tunnel("bc", 1570, 1549)]).unwrap();
    let refusal = rig.ask(admit(request("a", "b", 1501, 9))).unwrap_err();
    assert!(refusal.contains("1.5 Mbit/s"), "{refusal}");
    let refusal = rig.ask(admit(request("b", "c", 1, 9))).unwrap_err();
    assert!(refusal.ends_with("an MTU of 1499 would fit"), "{refusal}");

    let serial = rig.book(request("a", "b", 1500, 9));
    let ingress = rig.state.rules(serial, &"a".parse().unwrap()).remove(0);
    assert_eq!(ingress.classifier.unwrap().overhead_bytes, 70);
    assert_eq!(ingress.outputs[0].link.as_ref().unwrap().mtu, 1500);
    let too_narrow = rig.advertise(vec![tunnel("cd", 1, 1329)]).unwrap_err().to_string();
    assert!(too_narrow.contains("mtu: this tunnel needs 1330 at least"), "{too_narrow}");
}

#[test]
fn a_pathlet_that_becomes_a_tunnel_sheds_what_no_longer_fits() {
    let mut rig = rig_with_tunnels();
    rig.advertise(vec![v1::Pathlet { mtu: Some(1600), ..hop("ab") }]).unwrap();
    let [older, newer] = [500, 500].map(|kbps| rig.book(request("a", "b", kbps, 9)));
    let tunnel = tunnel("ab", 0, 0).tunnel.map(|ends| *ends);
    let change = v1::UpdatePathletRequest { id: "ab".into(), tunnel, ..Default::default() };
    rig.happen(Kind::UpdatePathlet(change));
    assert_eq!([older, newer].map(|serial| rig.shown(serial).state()), [Active, Failed]);
}

#[test]
fn a_path_keeps_to_the_joints_that_both_anchors_speak() {
    let mut rig = rig_with_tunnels();
    rig.advertise(vec![hop("ab"), hop("bc"), hop("ac"), tunnel("bc2", 2000, 1600)]).unwrap();
    rig.commit(hello("c", "linux")).unwrap();
    let serial = rig.book(request("a", "c", 1000, 9));
    assert_eq!(rig.path(serial), ["ab", "bc2"]);

    rig.happen(hello("c", "openflow"));
    let shown = rig.shown(serial);
    assert_eq!(shown.state(), Failed);
    assert!(shown.reason.contains("pathlet ac joins a software switch and an OpenFlow switch"));
    assert_eq!(rig.state.rules(serial, &"c".parse().unwrap()), []);

    rig.happen(hello("c", "software"));
    assert_eq!(rig.shown(serial).state(), Active);
}

#[test]
fn version_1_takes_no_tunnel_and_minds_no_joint_until_it_is_raised() {
    let mut rig = Rig::new(vec![hop("ab")]);
    let offer = AddPathlets { pathlets: vec![tunnel("ba", 1, 1600)] };
    assert_eq!(Kind::AddPathlets(offer).needs_version(), 2);
    for (ixp, data_address) in [("a", "192.0.2.1:1"), ("b", "")] {
        let hello =
            v1::Hello { ixp: ixp.into(), data_address: data_address.into(), ..Default::default() };
        rig.commit(Kind::RegisterAnchor(hello)).unwrap();
    }
    let serial = rig.book(request("a", "b", 1, 9));
    rig.happen(Kind::RaiseVersion(2));
    assert_eq!(rig.shown(serial).state(), Failed);
}
