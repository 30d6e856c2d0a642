//! A speaker on loopback, and a neighbour that is played by hand.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use cxp_topology::Asn;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::connection::read_more;
use crate::wire::tests::{NEIGHBOUR, OWN, open, update};
use crate::wire::{Context, Message, Notification, Open, Update, put_keepalive};
use crate::*;

const PATIENCE: Duration = Duration::from_secs(30);

struct Rig {
    speaker: Speaker,
    /// Where the speaker dials. Its calls wait there unless a test takes them.
    listener: TcpListener,
}

struct Router {
    stream: TcpStream,
    received: BytesMut,
}

fn config(neighbour: Neighbour) -> Config {
    let asn = Asn::new(OWN).unwrap();
    Config {
        asn,
        router_id: [192, 0, 2, 5].into(),
        preserves_forwarding: true,
        neighbours: vec![neighbour],
    }
}

fn neighbour(address: SocketAddr) -> Neighbour {
    Neighbour::new(Asn::new(NEIGHBOUR).unwrap(), address, "127.0.0.1:0".parse().unwrap())
}

impl Rig {
    async fn start(change: impl FnOnce(&mut Neighbour)) -> Self {
        let listener = TcpListener::bind("127.0.0.2:0").await.unwrap();
        let mut neighbour = neighbour(listener.local_addr().unwrap());
        change(&mut neighbour);
        Self { speaker: Speaker::start(&config(neighbour)).unwrap(), listener }
    }

    fn peer(&self) -> &Peer {
        &self.speaker.peers()[0]
    }

    async fn call_from(&self, address: &str) -> Router {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(address.parse().unwrap()).unwrap();
        Router::on(socket.connect(self.speaker.addresses()[0]).await.unwrap())
    }

    async fn call(&self, open: &Open) -> Router {
        let mut router = self.call_from("127.0.0.2:0").await;
        router.open(open).await;
        router
    }

    async fn establish(&self, open: &Open) -> Router {
        let mut router = self.call(open).await;
        assert!(matches!(router.next().await, Some(Message::Keepalive)));
        router.send(put_keepalive).await;
        self.until(|status| status.state == State::Established).await;
        router
    }

    async fn until(&self, condition: impl Fn(&Status) -> bool) {
        let wait = async {
            while !condition(&self.peer().status()) {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        let outcome = tokio::time::timeout(PATIENCE, wait).await;
        assert!(outcome.is_ok(), "{:?}", self.peer().status());
    }
}

impl Router {
    fn on(stream: TcpStream) -> Self {
        Self { stream, received: BytesMut::new() }
    }

    async fn send(&mut self, put: impl FnOnce(&mut BytesMut)) {
        let mut out = BytesMut::new();
        put(&mut out);
        self.stream.write_all(&out).await.unwrap();
    }

    async fn announce(&mut self, prefixes: &[u8]) {
        self.stream.write_all(&update(prefixes)).await.unwrap();
    }

    async fn open(&mut self, open: &Open) {
        assert!(matches!(self.next().await, Some(Message::Open(_))));
        self.send(|out| open.encode(out)).await;
    }

    /// `None` once the speaker has closed the connection.
    async fn next(&mut self) -> Option<Message> {
        loop {
            if let Some(message) = Message::take(&mut self.received).unwrap() {
                return Some(message);
            }
            let more = read_more(&mut self.stream, &mut self.received);
            tokio::time::timeout(PATIENCE, more).await.unwrap().ok()?;
        }
    }

    async fn next_update(&mut self) -> Update {
        let families = open().families;
        let context =
            Context { own_asn: NEIGHBOUR, neighbour_asn: OWN, has_four_byte_asns: true, families };
        loop {
            if let Message::Update(body) = self.next().await.unwrap() {
                return Update::decode(body, &context).unwrap();
            }
        }
    }

    async fn expect(&mut self, expected: Notification) {
        loop {
            if let Message::Notification(notification) = self.next().await.unwrap() {
                return assert!(notification.is(&expected), "{notification}");
            }
        }
    }
}

#[tokio::test]
async fn a_stranger_hears_nothing_and_another_as_is_refused() {
    let rig = Rig::start(|_| {}).await;
    assert!(rig.call_from("127.0.0.3:0").await.next().await.is_none());
    rig.call(&Open { asn: 64999, ..open() }).await.expect(Notification::BAD_PEER_AS).await;
    rig.until(|status| status.last_error.as_deref() == Some("sent: bad peer AS (2/2)")).await;
}

#[tokio::test]
async fn of_two_connections_the_one_from_the_higher_identifier_stays() {
    for (last_byte, is_speakers_kept) in [(2, true), (9, false)] {
        let rig = Rig::start(|_| {}).await;
        let open = Open { router_id: [192, 0, 2, last_byte].into(), ..open() };
        let mut dialled = Router::on(rig.listener.accept().await.unwrap().0);
        dialled.open(&open).await;
        let called = rig.call(&open).await;
        let [mut kept, mut lost] =
            if is_speakers_kept { [dialled, called] } else { [called, dialled] };
        lost.expect(Notification::COLLISION).await;
        kept.send(put_keepalive).await;
        rig.until(|status| status.state == State::Established && status.last_error.is_none()).await;
    }
}

#[tokio::test]
async fn the_end_of_the_routes_waits_until_they_are_complete() {
    let rig = Rig::start(|_| {}).await;
    let prefixes = ["10.0.0.1/32", "10.0.0.2/32"].map(|text| text.parse().unwrap());
    let mut router = rig.establish(&open()).await;
    for prefix in prefixes {
        rig.peer().announce(Announcement::Route(prefix));
        rig.peer().sent().await;
        let (announced, route) = router.next_update().await.announced.unwrap();
        assert_eq!((announced, &*route.communities), (vec![prefix], &[0xffff_ff01][..]));
    }
    // There is no next hop for it.
    rig.peer().announce(Announcement::Route("2001:db8::/32".parse().unwrap()));
    rig.peer().withdraw(Announcement::Route(prefixes[0]));
    rig.peer().complete();
    assert_eq!(router.next_update().await.withdrawn, [prefixes[0]]);
    assert_eq!(router.next_update().await.end_of_rib, Some(Family::Ipv4));
    assert_eq!(rig.peer().status().announced, 1);
}

#[tokio::test]
async fn routes_outlast_a_restart_of_their_neighbour_and_not_a_notification() {
    let rig = Rig::start(|_| {}).await;
    let mut router = rig.establish(&open()).await;
    router.announce(&[8, 10, 8, 11]).await;
    rig.until(|status| status.received == 2).await;
    assert_eq!(rig.peer().changes(9).await.len(), 2);
    drop(router);
    rig.until(|status| status.is_restarting && status.received == 2).await;

    let mut router = rig.establish(&open()).await;
    router.announce(&[8, 10]).await;
    router.announce(&[]).await;
    assert_eq!(rig.peer().changes(9).await, [("11.0.0.0/8".parse().unwrap(), None)]);
    router.send(|out| Notification::new(6, 2).encode(out)).await;
    assert_eq!(rig.peer().changes(9).await, [("10.0.0.0/8".parse().unwrap(), None)]);
}

#[tokio::test]
async fn a_neighbour_that_does_not_return_in_its_time_loses_its_routes() {
    let rig = Rig::start(|_| {}).await;
    let mut brief = open();
    brief.restart.as_mut().unwrap().time = Duration::from_secs(1);
    let mut router = rig.establish(&brief).await;
    router.announce(&[8, 10]).await;
    rig.until(|status| status.received == 1).await;
    drop(router);
    rig.until(|status| status.received == 0 && !status.is_restarting).await;
}

#[tokio::test]
async fn a_neighbour_over_its_limit_loses_its_session_and_is_not_answered() {
    let rig = Rig::start(|neighbour| neighbour.max_prefixes = 2).await;
    let mut router = rig.establish(&open()).await;
    router.announce(&[8, 10, 8, 11]).await;
    rig.until(|status| status.received == 2).await;
    router.announce(&[8, 12]).await;
    router.expect(Notification::TOO_MANY_PREFIXES).await;
    rig.until(|status| status.state == State::Idle && status.received == 0).await;
    assert!(rig.call_from("127.0.0.2:0").await.next().await.is_none());
}

#[tokio::test]
async fn a_silent_neighbour_gets_keepalives_and_then_loses_its_session() {
    let rig = Rig::start(|neighbour| neighbour.hold_time = Duration::from_secs(3)).await;
    let mut router = rig.establish(&open()).await;
    assert!(matches!(router.next().await, Some(Message::Keepalive)));
    router.expect(Notification::HOLD_TIMER_EXPIRED).await;
}

#[tokio::test]
async fn a_neighbour_that_reads_nothing_is_still_heard() {
    let rig = Rig::start(|neighbour| neighbour.ipv6_next_hop = "2001:db8::1".parse().ok()).await;
    let mut router = rig.establish(&open()).await;
    // Until its socket is full.
    for round in 0_u128.. {
        let hosts = (round << 12..(round + 1) << 12).map(std::net::Ipv6Addr::from);
        hosts.for_each(|host| {
            rig.peer().announce(Announcement::Route(std::net::IpAddr::V6(host).into()))
        });
        if tokio::time::timeout(Duration::from_millis(500), rig.peer().sent()).await.is_err() {
            break;
        }
    }
    router.announce(&[8, 10]).await;
    rig.until(|status| status.received == 1).await;
}

#[tokio::test]
async fn a_mistake_in_a_neighbour_is_named() {
    let problem = |change: fn(&mut Neighbour)| {
        let mut neighbour = neighbour("127.0.0.2:179".parse().unwrap());
        change(&mut neighbour);
        Speaker::start(&config(neighbour)).err().unwrap().to_string()
    };
    assert!(problem(|it| it.asn = Asn::new(OWN).unwrap()).contains("only external BGP"));
    assert!(problem(|it| it.local = "[::1]:0".parse().unwrap()).contains("different IP versions"));
    assert!(
        problem(|it| it.password = Some("x".repeat(81)))
            .starts_with("neighbour 127.0.0.2: a password")
    );
}
