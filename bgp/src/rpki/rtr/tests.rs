//! A cache that is played by hand, whose seconds are milliseconds.

use tokio::io::{AsyncReadExt, DuplexStream, duplex};
use tokio::sync::mpsc;

use super::*;
use crate::Validity;

const SECOND: Duration = Duration::from_millis(1);
const RESPONSE: [u8; 8] = [1, 3, 0, 7, 0, 0, 0, 8];
const SERIAL_QUERY: u8 = 1;
const RESET_QUERY: u8 = 2;
const ERROR_REPORT: u8 = 10;
const LONG: u32 = 172_800;

/// 192.0.2.0/24 for this AS.
fn roa(flags: u8, asn: u8) -> [u8; 20] {
    [1, 4, 0, 0, 0, 0, 0, 20, flags, 24, 24, 0, 192, 0, 2, 0, 0, 0, 0, asn]
}

/// Refresh after 10 s, and retry after 5 s.
fn end(lifetime: u32) -> Vec<u8> {
    [0x0107_0007, 24, 1, 10, 5, lifetime].map(u32::to_be_bytes).concat()
}

/// The client's store, and the cache's end of each connection that it makes.
fn start() -> (Arc<Store>, mpsc::UnboundedReceiver<DuplexStream>) {
    let store = Arc::<Store>::default();
    let (calls, cache) = mpsc::unbounded_channel();
    tokio::spawn(Client::new(store.clone(), SECOND).run(move || {
        let (near, far) = duplex(1 << 16);
        std::future::ready(calls.send(far).map(|()| near).map_err(|_| io::Error::other("refused")))
    }));
    (store, cache)
}

async fn answer(stream: &mut DuplexStream, expected: u8, parts: &[&[u8]]) {
    let mut query = [0; 200];
    assert!(stream.read(&mut query).await.unwrap() >= 8);
    assert_eq!(query[1], expected);
    _ = stream.write_all(&parts.concat()).await;
}

fn validity(store: &Store, asn: u32) -> Option<Validity> {
    store.validate("192.0.2.0/24".parse().unwrap(), Some(asn))
}

#[tokio::test]
async fn roas_outlast_their_cache_for_their_lifetime_and_no_longer() {
    let (store, mut cache) = start();
    let mut changes = store.changes.subscribe();
    let mut stream = cache.recv().await.unwrap();
    answer(&mut stream, RESET_QUERY, &[&RESPONSE, &roa(1, 5), &end(LONG)]).await;
    changes.changed().await.unwrap();
    assert_eq!(validity(&store, 5), Some(Validity::Valid));
    let refreshed = Instant::now();
    answer(&mut stream, SERIAL_QUERY, &[&RESPONSE, &end(700)]).await;
    drop((stream, cache));
    timeout(LONG / 2 * SECOND, changes.changed()).await.unwrap().unwrap();
    assert!(validity(&store, 5).is_none() && refreshed.elapsed() >= 700 * SECOND);
    assert!(store.problem.read().is_some());
}

#[tokio::test]
async fn half_an_answer_changes_nothing_and_a_wrong_one_starts_afresh() {
    let (store, mut cache) = start();
    let mut stream = cache.recv().await.unwrap();
    answer(&mut stream, RESET_QUERY, &[&RESPONSE, &roa(1, 5), &end(LONG)]).await;
    answer(&mut stream, SERIAL_QUERY, &[&RESPONSE, &roa(0, 5), &roa(1, 6)]).await;
    drop(stream);
    stream = cache.recv().await.unwrap();
    answer(&mut stream, SERIAL_QUERY, &[&RESPONSE, &roa(0, 9), &end(LONG)]).await;
    answer(&mut stream, ERROR_REPORT, &[]).await;
    assert_eq!(validity(&store, 5), Some(Validity::Valid));
    stream = cache.recv().await.unwrap();
    answer(&mut stream, RESET_QUERY, &[&RESPONSE, &roa(1, 6), &end(LONG)]).await;
    answer(&mut stream, SERIAL_QUERY, &[]).await;
    assert_eq!(
        [5, 6].map(|asn| validity(&store, asn)),
        [Validity::Invalid, Validity::Valid].map(Some)
    );
}

#[tokio::test]
async fn no_damaged_answer_panics_or_holds_up_the_client() {
    let mut rng = fastrand::Rng::with_seed(1);
    let report = [1, 10, 0, 2, 0, 0, 0, 20, 0, 0, 0, 2, 1, 2, 0, 0, 0, 2, b'n', b'o'];
    let key = [&[1, 9, 1, 0, 0, 0, 0, 34][..], &[3; 26]].concat();
    let mut taken = 0;
    for _ in 0..10_000 {
        let mut bytes = [&RESPONSE[..], &roa(1, 5), &key, &end(LONG), &report].concat();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = if rng.bool() { rng.u8(..) } else { rng.u8(..12) };
        }
        let stream = tokio::io::join(&bytes[..], tokio::io::sink());
        let mut channel = Channel { stream, received: BytesMut::new(), is_notified: false };
        let mut client = Client::new(Arc::default(), SECOND);
        while client.fetch(&mut channel).await.is_ok() {
            taken += 1;
        }
    }
    assert!(taken > 1000, "only {taken} were still answers");
}
