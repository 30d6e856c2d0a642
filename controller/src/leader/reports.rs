//! The bounds on what an anchor sends. An anchor is run by an exchange, and trusted only so far.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use cxp_engine::state::bounded_reason;
use cxp_proto::v1::{Hello, Measurements, RouterReport, UsageReport};
use cxp_topology::{Invalid, Latency};
use http_body::Frame;
use prost::Message;
use prost::bytes::Bytes;
use tonic::Status;
use tonic::body::Body;

const MAX_ID_BYTES: usize = 128;
/// The longest "IP:PORT" has 58.
const MAX_ADDRESS_BYTES: usize = 64;
const MAX_SESSIONS: usize = 4096;
const RESERVATION_ID_BYTES: usize = 36;
/// A report of usage goes into the log whole.
const MAX_USAGE_BYTES: usize = 256 << 10;
const MAX_USAGE_SAMPLES: usize = 4096;
/// More entries than a switch has.
const MAX_RESTORED: u64 = 1 << 24;
/// Any message may be this large. An empty field takes two bytes to send and hundreds to hold.
const BASE_MESSAGE_BYTES: usize = 1 << 20;
/// What comes on top for each byte of rules, which an anchor repeats with counters or reasons.
const BYTES_PER_RULE_BYTE: usize = 4;
/// A flag and a length come before each gRPC message.
const PREFIX_BYTES: usize = 5;

pub fn check_hello(hello: &Hello) -> Result<(), Invalid> {
    if hello.steered_asns.len() > MAX_SESSIONS || !hello.steered_asns.is_sorted() {
        return Err(Invalid::new("steered_asns", format!("up to {MAX_SESSIONS}, in rising order")));
    }
    let fields = [
        ("ixp", &hello.ixp, MAX_ID_BYTES),
        ("data_address", &hello.data_address, MAX_ADDRESS_BYTES),
        ("monitor_address", &hello.monitor_address, MAX_ADDRESS_BYTES),
    ];
    match fields.into_iter().find(|(_, text, limit)| text.len() > *limit) {
        Some((field, _, limit)) => Err(Invalid::new(field, format!("longer than {limit} bytes"))),
        None => Ok(()),
    }
}

pub(super) fn check_usage(report: &UsageReport) -> Result<(), Status> {
    if report.samples.len() > MAX_USAGE_SAMPLES || report.encoded_len() > MAX_USAGE_BYTES {
        return Err(Status::out_of_range(format!(
            "a usage report holds {MAX_USAGE_SAMPLES} samples and {} KiB at most",
            MAX_USAGE_BYTES >> 10
        )));
    }
    if report.samples.iter().any(|sample| sample.reservation_id.len() > RESERVATION_ID_BYTES) {
        return Err(Status::invalid_argument("reservation_id: it is too long"));
    }
    Ok(())
}

pub(super) fn bounded_latency(micros: u64) -> u64 {
    micros.min(Latency::MAX.micros().into())
}

/// Drops the counters of rules that the anchor has not been sent, and brings values into range.
pub(super) fn bound_measurements<T>(report: &mut Measurements, sent_labels: &HashMap<u32, T>) {
    report.counters.retain(|label, _| sent_labels.contains_key(label));
    report.restored = report.restored.min(MAX_RESTORED);
    report.pathlets.retain(|measurement| measurement.id.len() <= MAX_ID_BYTES);
    for measurement in &mut report.pathlets {
        measurement.latency_us = measurement.latency_us.map(bounded_latency);
        let loss = measurement.loss;
        measurement.loss = if loss.is_nan() { 0.0 } else { loss.clamp(0.0, 1.0) };
    }
}

/// Drops the steering of rules that the anchor has not been sent, and makes its words safe to show.
pub(super) fn bound_routers<T>(report: &mut RouterReport, sent_labels: &HashMap<u32, T>) {
    report.steering.retain(|label, _| sent_labels.contains_key(label));
    report.sessions.truncate(MAX_SESSIONS);
    report.measurements.truncate(MAX_SESSIONS);
    let of_sessions = report.sessions.iter_mut().flat_map(|it| {
        it.families.truncate(4);
        [&mut it.address, &mut it.state, &mut it.last_error].into_iter().chain(&mut it.families)
    });
    let of_steering = report.steering.values_mut().flat_map(|it| [&mut it.means, &mut it.problem]);
    let of_reflectors =
        report.measurements.iter_mut().flat_map(|it| [&mut it.reflector, &mut it.problem]);
    for text in of_sessions.chain(of_steering).chain(of_reflectors) {
        *text = bounded_reason(text);
    }
    report.sessions.sort_by(|a, b| (a.asn, &a.address).cmp(&(b.asn, &b.address)));
    report.sessions.dedup_by(|a, b| (a.asn, &a.address) == (b.asn, &b.address));
}

/// The largest message that one session takes. It grows with the most rules that it has held.
#[derive(Clone, Default)]
pub struct ReportLimit(Arc<AtomicUsize>);

impl ReportLimit {
    pub(super) fn allow_for(&self, rule_bytes: usize) {
        self.0.fetch_max(rule_bytes, Relaxed);
    }

    fn bytes(&self) -> usize {
        BASE_MESSAGE_BYTES + BYTES_PER_RULE_BYTE * self.0.load(Relaxed)
    }

    /// Fails the stream at the start of a message that is too large, before any of it is decoded.
    pub fn guard(&self, body: Body) -> Body {
        Body::new(GuardedBody { body, limit: self.clone(), prefix: Vec::new(), rest_of_message: 0 })
    }
}

struct GuardedBody {
    body: Body,
    limit: ReportLimit,
    /// The part of the next message's prefix that has come.
    prefix: Vec<u8>,
    rest_of_message: usize,
}

impl GuardedBody {
    fn inspect(&mut self, mut data: &[u8]) -> Result<(), Status> {
        loop {
            let skipped = self.rest_of_message.min(data.len());
            self.rest_of_message -= skipped;
            data = &data[skipped..];
            let taken = (PREFIX_BYTES - self.prefix.len()).min(data.len());
            self.prefix.extend(&data[..taken]);
            data = &data[taken..];
            let &[_, a, b, c, d] = self.prefix.as_slice() else { return Ok(()) };
            self.prefix.clear();
            self.rest_of_message = u32::from_be_bytes([a, b, c, d]) as usize;
            let limit = self.limit.bytes();
            if self.rest_of_message > limit {
                let problem = format!("this anchor's messages hold {limit} bytes at most");
                return Err(Status::out_of_range(problem));
            }
        }
    }
}

impl http_body::Body for GuardedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.inspect(data)?;
        }
        Poll::Ready(frame)
    }
}

#[test]
fn a_message_that_is_too_large_is_noticed_however_the_stream_is_cut() {
    let message = |length: usize| {
        [&[0], &(length as u32).to_be_bytes()[..], &[0xff; 9][..length.min(9)]].concat()
    };
    let stream = [message(0), message(9), message(3), message(BASE_MESSAGE_BYTES + 1)].concat();
    for (piece, rule_bytes) in (1..stream.len()).flat_map(|piece| [(piece, 0), (piece, 1)]) {
        let limit = ReportLimit::default();
        limit.allow_for(rule_bytes);
        let mut body =
            GuardedBody { body: Body::empty(), limit, prefix: Vec::new(), rest_of_message: 0 };
        let outcome = stream.chunks(piece).try_for_each(|data| body.inspect(data));
        assert_eq!(outcome.is_ok(), rule_bytes == 1, "pieces of {piece}");
    }
}
