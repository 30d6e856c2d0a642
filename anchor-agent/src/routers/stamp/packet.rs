//! STAMP's test packets in the unauthenticated mode (RFC 8762, sections 4.2.1 and 4.3.1).

use std::time::Duration;

pub(super) const PACKET_BYTES: usize = 44;
/// From 1900 to 1970.
const NTP_EPOCH_SECONDS: u64 = 2_208_988_800;
/// The error estimate: not known to be synchronised, in NTP's format, and off by up to 2^-10 s.
const ERROR_ESTIMATE: [u8; 2] = [22, 1];
/// In an error estimate's first byte: the timestamps are in PTP's format.
const PTP_FORMAT: u8 = 0x40;

/// From a time since 1970.
pub(super) fn ntp_timestamp(time: Duration) -> u64 {
    let fraction = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
    (time.as_secs() + NTP_EPOCH_SECONDS) << 32 | fraction
}

fn field<const N: usize>(packet: &[u8; PACKET_BYTES], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| packet[offset + index])
}

pub(super) fn request(sequence: u32, sent: Duration) -> [u8; PACKET_BYTES] {
    let mut packet = [0; PACKET_BYTES];
    packet[..4].copy_from_slice(&sequence.to_be_bytes());
    packet[4..12].copy_from_slice(&ntp_timestamp(sent).to_be_bytes());
    packet[12..14].copy_from_slice(&ERROR_ESTIMATE);
    packet
}

/// Turns a request into the answer of a stateless reflector. `None` if it is too short.
pub(super) fn reflect(
    packet: &mut [u8],
    ttl: u8,
    received: Duration,
    sent: Duration,
) -> Option<()> {
    let packet: &mut [u8; PACKET_BYTES] = packet.first_chunk_mut()?;
    // The sequence number stays, and so does the session's identifier of RFC 8972.
    packet.copy_within(..14, 24);
    packet[4..12].copy_from_slice(&ntp_timestamp(sent).to_be_bytes());
    packet[12..14].copy_from_slice(&ERROR_ESTIMATE);
    packet[16..24].copy_from_slice(&ntp_timestamp(received).to_be_bytes());
    packet[38..].copy_from_slice(&[0, 0, ttl, 0, 0, 0]);
    Some(())
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Answer {
    /// The timestamp of the request, as it was sent.
    pub request: u64,
    /// How long the reflector has had it.
    pub residence: Duration,
}

impl Answer {
    pub fn read(packet: &[u8]) -> Option<Self> {
        let packet: &[u8; PACKET_BYTES] = packet.first_chunk()?;
        let [sent, received] = [4, 16].map(|offset| {
            let seconds = u32::from_be_bytes(field(packet, offset));
            let part = u64::from(u32::from_be_bytes(field(packet, offset + 4)));
            let is_ptp = packet[12] & PTP_FORMAT != 0;
            let nanos = if is_ptp { part } else { (part * 1_000_000_000) >> 32 };
            Duration::from_secs(seconds.into()) + Duration::from_nanos(nanos)
        });
        let request = u64::from_be_bytes(field(packet, 28));
        Some(Self { request, residence: sent.saturating_sub(received) })
    }
}

#[test]
fn a_reflected_request_tells_its_time_in_the_reflector() {
    let [sent, received, returned] = [1000, 1250, 1750].map(Duration::from_millis);
    let mut packet = [&request(7, sent)[..], b"more"].concat();
    reflect(&mut packet, 63, received, returned).unwrap();
    let answer = Answer { request: ntp_timestamp(sent), residence: Duration::from_millis(500) };
    assert_eq!(Answer::read(&packet), Some(answer));
    assert_eq!((packet[27], packet[40], &packet[44..]), (7, 63, &b"more"[..]));
}

#[test]
fn no_bytes_make_a_sender_or_a_reflector_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut packet: Vec<_> = (0..rng.usize(..60)).map(|_| rng.u8(..)).collect();
        let is_whole = packet.len() >= PACKET_BYTES;
        assert_eq!(Answer::read(&packet).is_some(), is_whole);
        assert_eq!(reflect(&mut packet, 1, Duration::ZERO, Duration::ZERO).is_some(), is_whole);
    }
}
