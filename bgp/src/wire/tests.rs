//! Messages written out by hand, from the RFCs' diagrams.

use std::time::Duration;

use cxp_topology::{Asn, FlowMatch};
use ipnet::IpNet;

use super::*;
use crate::{Neighbour, RouteTarget};

pub(crate) const OWN: u32 = 4_200_000_001;
pub(crate) const NEIGHBOUR: u32 = 64512;
const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
/// 64512, 70000.
const PATH: &[u8] = &[0x40, 2, 10, 2, 2, 0, 0, 0xfc, 0, 0, 1, 0x11, 0x70];
const NEXT_HOP: &[u8] = &[0x40, 3, 4, 192, 0, 2, 2];
/// 198.51.100.0/24.
const PREFIX: &[u8] = &[24, 198, 51, 100];

fn context() -> Context {
    Context {
        own_asn: OWN,
        neighbour_asn: NEIGHBOUR,
        has_four_byte_asns: true,
        families: Family::ALL.into(),
    }
}

fn body(withdrawn: &[u8], attributes: &[&[u8]], announced: &[u8]) -> Bytes {
    let attributes = attributes.concat();
    let length = |part: &[u8]| (part.len() as u16).to_be_bytes();
    [&length(withdrawn)[..], withdrawn, &length(&attributes), &attributes, announced]
        .concat()
        .into()
}

/// A whole message that announces these encoded IPv4 prefixes. With none it is an End-of-RIB.
pub(crate) fn update(prefixes: &[u8]) -> BytesMut {
    let attributes: &[_] = if prefixes.is_empty() { &[] } else { &[ORIGIN, PATH, NEXT_HOP] };
    let mut out = BytesMut::new();
    put_message(UPDATE, &body(&[], attributes, prefixes), &mut out);
    out
}

/// For 2001:db8::/32.
fn reach(next_hop_bytes: u8) -> Vec<u8> {
    let next_hop = vec![0x20; next_hop_bytes.into()];
    let header = [0x80, 14, 10 + next_hop_bytes, 0, 2, 1, next_hop_bytes];
    [&header[..], &next_hop, &[0, 32, 0x20, 1, 0x0d, 0xb8]].concat()
}

fn nets(texts: &[&str]) -> Vec<IpNet> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

fn decode(attributes: &[&[u8]]) -> Result<Update, Notification> {
    Update::decode(body(&[], attributes, PREFIX), &context())
}

#[test]
fn an_update_gives_its_prefixes_of_both_families_and_their_attributes() {
    let communities = &[0xc0, 8, 8, 0xfc, 0, 0, 7, 0xff, 0xff, 0xff, 1];
    let large = &[0xe0, 32, 12, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3];
    let attributes = [&reach(32)[..], ORIGIN, PATH, NEXT_HOP, communities, large];
    // A default route comes first, and the last prefix has bits beyond its length.
    let announced = [0, 24, 198, 51, 100, 8, 10, 9, 11, 255];
    let update = Update::decode(body(&[16, 10, 1], &attributes, &announced), &context()).unwrap();
    let route = Route {
        path: [NEIGHBOUR, 70_000].into(),
        origin: Some(70_000),
        communities: [0xfc00_0007, 0xffff_ff01].into(),
        large_communities: [[1, 2, 3]].into(),
    };
    let prefixes =
        nets(&["0.0.0.0/0", "198.51.100.0/24", "10.0.0.0/8", "11.128.0.0/9", "2001:db8::/32"]);
    let expected = Update {
        withdrawn: nets(&["10.1.0.0/16"]),
        announced: Some((prefixes, route)),
        ..Update::default()
    };
    assert_eq!(update, expected);
}

#[test]
fn a_bad_attribute_withdraws_its_routes_and_keeps_the_session() {
    let with_path = |path| vec![ORIGIN, path, NEXT_HOP];
    let with = |extra| vec![ORIGIN, PATH, NEXT_HOP, extra];
    for attributes in [
        vec![PATH, NEXT_HOP],
        vec![ORIGIN, NEXT_HOP],
        vec![ORIGIN, PATH],
        vec![&[0x40, 1, 1, 3][..], PATH, NEXT_HOP],
        vec![&[0xc0, 1, 1, 0][..], PATH, NEXT_HOP],
        vec![ORIGIN, PATH, &[0x40, 3, 3, 192, 0, 2]],
        with_path(&[0x40, 2, 0]),
        with_path(&[0x40, 2, 6, 2, 2, 0, 0, 0xfc, 0]),
        with_path(&[0x40, 2, 6, 2, 1, 0, 0, 0xfc, 1]),
        with_path(&[0x40, 2, 8, 2, 1, 0, 0, 0xfc, 0, 2, 0]),
        with_path(&[0x40, 2, 6, 3, 1, 0, 0, 0xfc, 0]),
        with_path(&[0x40, 2, 10, 2, 2, 0, 0, 0xfc, 0, 0, 0, 0, 0]),
        with_path(&[0x40, 2, 10, 2, 2, 0, 0, 0xfc, 0, 0xfa, 0x56, 0xea, 1]),
        with(&[0x80, 4, 2, 0, 0]),
        with(&[0xc0, 8, 0]),
        with(&[0xc0, 16, 4, 0, 0, 0, 0]),
        with(&[0xc0, 32, 4, 0, 0, 0, 0]),
        with(&[0xc0, 8, 8, 0, 0, 0, 0]),
        with(&[0xc0, 8]),
    ] {
        let update = decode(&attributes).unwrap();
        assert!(update.announced.is_none() && update.problem.is_some(), "{attributes:?}");
        assert_eq!(update.withdrawn, nets(&["198.51.100.0/24"]));
    }
}

#[test]
fn an_attribute_that_is_repeated_unknown_or_of_no_use_costs_no_route() {
    let plain = decode(&[ORIGIN, PATH, NEXT_HOP]).unwrap();
    assert!(plain.announced.is_some());
    let extras: [&[u8]; 6] = [
        &[0x40, 1, 1, 9],
        &[0xc0, 200, 1, 0],
        &[0x40, 5, 1, 0],
        &[0x40, 6, 1, 0],
        &[0xc0, 7, 1, 0],
        &[0xc0, 17, 6, 2, 1, 0, 0, 0, 9],
    ];
    for extra in extras {
        assert_eq!(decode(&[ORIGIN, PATH, NEXT_HOP, extra]).unwrap(), plain, "{extra:?}");
    }
}

#[test]
fn an_error_that_hides_the_prefixes_ends_the_session() {
    let sound = [ORIGIN, PATH, NEXT_HOP];
    for (body, expected) in [
        (Bytes::from_static(&[0, 9, 0, 0]), Notification::MALFORMED_ATTRIBUTES),
        (Bytes::from_static(&[0, 0, 0, 1]), Notification::MALFORMED_ATTRIBUTES),
        (body(&[], &sound, &[33, 1, 2, 3, 4, 5]), Notification::BAD_PREFIX),
        (body(&[24, 10], &[], &[]), Notification::BAD_PREFIX),
        (
            body(&[], &[&reach(16), &reach(16), ORIGIN, PATH], &[]),
            Notification::MALFORMED_ATTRIBUTES,
        ),
        (body(&[], &[&reach(7), ORIGIN, PATH], &[]), Notification::BAD_OPTIONAL_ATTRIBUTE),
        (body(&[], &[ORIGIN, &[0x80, 14, 99, 0]], &[]), Notification::MALFORMED_ATTRIBUTES),
        (body(&[], &[&[0x40, 200, 0]], PREFIX), Notification::UNKNOWN_WELL_KNOWN),
    ] {
        assert!(Update::decode(body.clone(), &context()).unwrap_err().is(&expected), "{body:?}");
    }
}

#[test]
fn a_path_from_an_old_speaker_gets_its_wide_numbers_back_and_a_set_is_no_origin() {
    let old = Context { has_four_byte_asns: false, ..context() };
    let narrow: &[u8] = &[0x40, 2, 6, 2, 2, 0xfc, 0, 0x5b, 0xa0];
    let origin = |attributes: &[&[u8]], context| {
        Update::decode(body(&[], attributes, PREFIX), context).unwrap().announced.unwrap().1.origin
    };
    assert_eq!(
        origin(&[ORIGIN, narrow, NEXT_HOP, &[0xc0, 17, 6, 2, 1, 0, 1, 0x11, 0x70]], &old),
        Some(70_000)
    );
    assert_eq!(origin(&[ORIGIN, narrow, NEXT_HOP, &[0xc0, 17, 3, 2, 1, 0]], &old), Some(23_456));
    let with_set = &[0x40, 2, 8, 2, 1, 0xfc, 0, 1, 1, 0, 9];
    assert_eq!(origin(&[ORIGIN, with_set, NEXT_HOP], &old), None);
}

fn messages(mut bytes: BytesMut) -> Vec<Bytes> {
    let bodies = std::iter::from_fn(|| match Message::take(&mut bytes).unwrap()? {
        Message::Update(body) => Some(body),
        _ => panic!("it is no UPDATE"),
    });
    bodies.collect()
}

#[test]
fn the_longest_rules_fit_their_messages_and_each_family_has_its_end() {
    let address = "[2001:db8::1]:179".parse().unwrap();
    let asn = Asn::new(NEIGHBOUR).unwrap();
    let redirect = Some(RouteTarget { asn, number: 1 });
    let neighbour = Neighbour { redirect, ..Neighbour::new(asn, address, address) };
    let context = Context { has_four_byte_asns: false, ..context() };
    let encoder = Encoder { neighbour: &neighbour, context: &context };
    let host = address.ip().into();
    let flow = FlowMatch {
        src: host,
        dst: host,
        protocol: Some(17),
        src_port: Some(999),
        dst_port: Some(999),
    };
    let mut out = BytesMut::new();
    encoder.announce(Family::Ipv6Flow, &[Announcement::Flow(flow); 200], &mut out);
    assert_eq!(messages(out.split()).len(), 4);
    Family::ALL.into_iter().for_each(|family| encoder.end_of_rib(family, &mut out));
    let ends =
        messages(out).into_iter().map(|body| Update::decode(body, &context).unwrap().end_of_rib);
    assert_eq!(ends.collect::<Vec<_>>(), Family::ALL.map(Some));
}

#[test]
fn a_wide_own_number_reaches_an_old_speaker_in_its_second_path() {
    let address = "192.0.2.1:179".parse().unwrap();
    let neighbour = Neighbour::new(Asn::new(NEIGHBOUR).unwrap(), address, address);
    let context = Context { has_four_byte_asns: false, ..context() };
    let route = Announcement::Route("198.51.100.0/24".parse().unwrap());
    let mut out = BytesMut::new();
    Encoder { neighbour: &neighbour, context: &context }.announce(Family::Ipv4, &[route], &mut out);
    let attributes = [
        ORIGIN,
        &[0x40, 2, 4, 2, 1, 0x5b, 0xa0],
        &[0x40, 3, 4, 192, 0, 2, 1],
        &[0xc0, 8, 4, 0xff, 0xff, 0xff, 1],
        &[0xc0, 17, 6, 2, 1, 0xfa, 0x56, 0xea, 1],
    ];
    assert_eq!(messages(out), [body(&[], &attributes, PREFIX)]);
}

pub(crate) fn open() -> Open {
    let families = [(Family::Ipv4, true)].into();
    Open {
        asn: NEIGHBOUR,
        has_four_byte_asns: true,
        router_id: [192, 0, 2, 2].into(),
        hold_time: Duration::from_secs(90),
        families: [Family::Ipv4, Family::Ipv6].into(),
        restart: Some(Restart { is_restarting: false, time: Duration::from_secs(120), families }),
    }
}

#[test]
fn a_bad_header_or_open_is_refused_with_its_own_code() {
    let mut sound = BytesMut::new();
    open().encode(&mut sound);
    assert!(
        matches!(Message::take(&mut sound.clone()), Ok(Some(Message::Open(it))) if it == open())
    );
    assert!(matches!(Message::take(&mut sound[..30].into()), Ok(None)));
    let changes: [(usize, &[u8], _); 9] = [
        (3, &[0], Notification::NOT_SYNCHRONISED),
        (16, &[0x10, 1], Notification::BAD_LENGTH),
        (16, &[0, 28], Notification::BAD_LENGTH),
        (18, &[9], Notification::BAD_TYPE),
        (19, &[3], Notification::BAD_VERSION),
        (22, &[0, 2], Notification::BAD_HOLD_TIME),
        (24, &[0; 4], Notification::BAD_IDENTIFIER),
        (28, &[1], Notification::MALFORMED_OPEN),
        (29, &[1], Notification::BAD_PARAMETER),
    ];
    for (at, bytes, expected) in changes {
        let mut message = sound.clone();
        message[at..at + bytes.len()].copy_from_slice(bytes);
        assert!(Message::take(&mut message).is_err_and(|it| it.is(&expected)), "{expected}");
    }
}

/// `CXP_FUZZ` sets the number of rounds.
#[test]
fn no_damaged_message_panics_or_brings_a_route_that_is_not_the_neighbours() {
    let rounds = std::env::var("CXP_FUZZ").map_or(60_000, |text| text.parse().unwrap());
    let as4_path = &[0xc0, 17, 12, 2, 1, 0, 1, 0x11, 0x70, 1, 1, 0, 0, 0, 9];
    let narrow = &[0x50, 2, 0, 8, 2, 3, 0xfc, 0, 0x5b, 0xa0, 0, 9];
    let unreach = &[0x80, 15, 6, 0, 2, 1, 16, 0x20, 1];
    let mut samples = [update(PREFIX), BytesMut::new(), BytesMut::new(), BytesMut::new()];
    open().encode(&mut samples[1]);
    let wide = [&reach(16)[..], unreach, ORIGIN, PATH, &[0xc0, 8, 4, 0, 1, 0, 1]];
    put_message(UPDATE, &body(PREFIX, &wide, &[]), &mut samples[2]);
    put_message(UPDATE, &body(&[], &[ORIGIN, narrow, NEXT_HOP, as4_path], PREFIX), &mut samples[3]);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut routes = 0;
    for _ in 0..rounds {
        let mut message = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(18..message.len());
            message[at] =
                [rng.u8(..), rng.u8(..18), message[at].wrapping_add(1), 255][rng.usize(..4)];
        }
        if rng.u8(..4) == 0 {
            message.truncate(rng.usize(19..message.len()));
            message[17] = message.len() as u8;
        }
        let context = Context { has_four_byte_asns: rng.bool(), ..context() };
        if let Ok(Some(Message::Update(body))) = Message::take(&mut message)
            && let Ok(Update { announced: Some((_, route)), .. }) = Update::decode(body, &context)
        {
            assert!(route.path[0] == NEIGHBOUR && !route.path.contains(&0));
            routes += 1;
        }
    }
    assert!(routes > rounds / 50, "only {routes} were still routes");
}
