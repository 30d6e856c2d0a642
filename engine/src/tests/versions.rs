//! What a cluster version changes, and what is made of unknown data.

use cxp_proto::{Unreadable, decode_exact};
use prost::Message;

use super::*;

/// Field 1000, with the value 1.
const UNKNOWN_FIELD: [u8; 3] = [0xc0, 0x3e, 1];

fn nested(field: u8, content: &[u8]) -> Vec<u8> {
    [&[field << 3 | 2, content.len() as u8], content].concat()
}

#[test]
fn an_unknown_field_or_command_is_noticed_at_any_depth() {
    let exchange = v1::Exchange { id: "a".into(), ..Default::default() }.encode_to_vec();
    let batch = |exchange: &[u8]| nested(2, &nested(10, &nested(1, exchange)));
    assert!(decode_exact::<Batch>(batch(&exchange).as_slice()).is_ok());
    for unknown in [
        batch(&[&exchange, &UNKNOWN_FIELD[..]].concat()),
        nested(2, &UNKNOWN_FIELD),
        UNKNOWN_FIELD.into(),
    ] {
        assert!(matches!(decode_exact::<Batch>(unknown.as_slice()), Err(Unreadable::Unknown)));
    }
}

#[test]
fn a_snapshot_with_an_unknown_record_or_version_says_upgrade() {
    let snapshot = Rig::new(Vec::new()).state.encode();
    let unknown_record = [&snapshot, &[3][..], &UNKNOWN_FIELD].concat();
    let mut newer = snapshot;
    // After the record's length, the header's tag and length, and the version's tag.
    assert_eq!(std::mem::replace(&mut newer[4], 3), 1);
    for bytes in [unknown_record, newer] {
        assert!(State::decode(&bytes).err().unwrap().to_string().contains("upgrade"));
    }
}

#[test]
fn a_new_command_waits_for_its_version_which_never_goes_down() {
    let mut rig = Rig::new(Vec::new());
    let limits = v1::SetLimitsRequest { identity: "client:a".into(), ..Default::default() };
    assert!(rig.commit(Kind::SetLimits(limits.clone())).is_err());
    assert!(rig.commit(Kind::RaiseVersion(3)).is_err());
    for version in [2, 1] {
        rig.commit(Kind::RaiseVersion(version)).unwrap();
    }
    rig.restart();
    assert_eq!(State::version_of_snapshot(&rig.state.encode()), 2);
    rig.commit(Kind::SetLimits(limits)).unwrap();
}

#[test]
fn a_removed_node_is_remembered_from_version_2_until_it_is_added_again() {
    let mut rig = Rig::new(Vec::new());
    rig.state.follow_membership(&[1, 2, 3, 4], &[1, 2, 3]);
    rig.commit(Kind::RaiseVersion(2)).unwrap();
    rig.state.follow_membership(&[1, 2, 3], &[1]);
    rig.state.follow_membership(&[1], &[1, 2]);
    rig.restart();
    assert_eq!([1, 2, 3, 4].map(|id| rig.state.bans().is_removed(id)), [false, false, true, false]);
}

#[test]
fn an_mtu_a_burst_or_a_sender_waits_for_version_2() {
    let offer = pathlet("ab", "a", "b", 1000, 1);
    let mut rig = Rig::new(vec![offer.clone(), pathlet("ba", "b", "a", 1000, 1)]);
    let plain = PathRequest { bidirectional: true, ..request("a", "b", 10, 9) };
    let requests = [
        PathRequest { mtu: cxp_topology::Mtu::MIN, ..plain.clone() },
        PathRequest { burst: Some(Duration::from_millis(5)), ..plain.clone() },
        PathRequest { sender: "192.0.2.1".parse().ok(), ..plain.clone() },
        PathRequest { reverse_sender: "192.0.2.1".parse().ok(), ..plain.clone() },
    ];
    // Version 1 cannot read the field even if it holds the default.
    let mtu = Some(1500);
    let pathlets = vec![v1::Pathlet { mtu, ..offer.clone() }];
    let mut commands = vec![
        Kind::AddPathlets(crate::stored::AddPathlets { pathlets }),
        Kind::UpdatePathlet(v1::UpdatePathletRequest {
            id: "ab".into(),
            mtu,
            ..Default::default()
        }),
    ];
    for (id, request) in (0..).zip(&requests) {
        assert_eq!(admit(request.clone()).needs_version(), 2);
        let Kind::Admit(sound) = rig.decide(admit(plain.clone())).unwrap().unwrap() else {
            panic!("a request is admitted");
        };
        let request = Some(request.into());
        commands.push(Kind::Admit(crate::stored::Admit { id: vec![id; 16], request, ..sound }));
    }
    for command in &commands {
        let rejection = rig.commit(command.clone()).unwrap_err();
        assert!(rejection.to_string().contains("version 2"), "{command:?}: {rejection}");
    }
    assert_eq!(v1::Pathlet::from(&cxp_topology::Pathlet::try_from(&offer).unwrap()), offer);
    assert_eq!(rig.decide(admit(plain)).unwrap().unwrap().needs_version(), 1);
    rig.commit(Kind::RaiseVersion(2)).unwrap();
    for command in commands {
        rig.commit(command).unwrap();
    }
}
