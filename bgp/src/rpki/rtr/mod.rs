//! The RPKI to Router protocol: version 1 (RFC 8210), and version 0 for a cache that knows no other.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bgpkit_parser::models::rpki::{
    RtrEndOfData, RtrErrorCode as Code, RtrErrorReport, RtrPdu as Pdu,
    RtrProtocolVersion as Version, RtrResetQuery, RtrSerialQuery,
};
use bgpkit_parser::rpki::{RtrEncode, parse_rtr_pdu};
use bytes::BytesMut;
use ipnet::IpNet;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::Store;
use super::roas::{Roa, Roas};
use crate::connection::read_more;

const MAX_PDU_BYTES: usize = 64 << 10;
/// Several times what the world has published.
const MAX_ROAS: usize = 5_000_000;
const CONNECT_TIME: Duration = Duration::from_secs(30);
/// For a whole answer.
const ANSWER_TIME: Duration = Duration::from_secs(300);
/// For an error report to be written.
const REPORT_TIME: Duration = Duration::from_secs(1);

enum Failure {
    Io(io::Error),
    Reported(RtrErrorReport),
    /// The cache has broken the protocol, and is told so.
    Violation(Code, &'static str),
}

impl<E: Into<io::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Io(error.into())
    }
}

struct Channel<S> {
    stream: S,
    received: BytesMut,
    /// The cache has said that it has something newer.
    is_notified: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Channel<S> {
    /// Safe to cancel.
    async fn next(&mut self) -> Result<Pdu, Failure> {
        loop {
            if let Some(&[_, _, _, _, a, b, c, d]) = self.received.first_chunk() {
                let length = u32::from_be_bytes([a, b, c, d]) as usize;
                if !(8..=MAX_PDU_BYTES).contains(&length) {
                    return Err(Failure::Violation(
                        Code::CorruptData,
                        "a PDU has an impossible length",
                    ));
                }
                if length <= self.received.len() {
                    let parsed = parse_rtr_pdu(&self.received.split_to(length));
                    let unreadable = Failure::Violation(Code::CorruptData, "a PDU cannot be read");
                    return match parsed.or(Err(unreadable))?.0 {
                        Pdu::ErrorReport(report) => Err(Failure::Reported(report)),
                        pdu => Ok(pdu),
                    };
                }
            }
            read_more(&mut self.stream, &mut self.received).await?;
        }
    }

    async fn next_of_answer(&mut self) -> Result<Pdu, Failure> {
        loop {
            match self.next().await? {
                Pdu::SerialNotify(_) => self.is_notified = true,
                pdu => return Ok(pdu),
            }
        }
    }
}

pub(super) struct Client {
    store: Arc<Store>,
    version: Version,
    /// The session and the serial number of the ROAs in the store.
    position: Option<(u16, u32)>,
    refresh: Duration,
    retry: Duration,
    /// Before the next try. It doubles from one second up to the retry interval.
    pause: Duration,
    /// The unit of the cache's intervals. Tests shorten it.
    second: Duration,
}

fn out_of_turn() -> Failure {
    Failure::Violation(Code::CorruptData, "a PDU has come out of turn")
}

/// A ROA, and whether it is announced or withdrawn.
fn change_in(pdu: &Pdu) -> Option<(Roa, bool)> {
    let (address, length, max_length, asn, flags): (IpAddr, _, _, _, _) = match pdu {
        Pdu::IPv4Prefix(it) => {
            (it.prefix.into(), it.prefix_length, it.max_length, it.asn, it.flags)
        }
        Pdu::IPv6Prefix(it) => {
            (it.prefix.into(), it.prefix_length, it.max_length, it.asn, it.flags)
        }
        _ => return None,
    };
    let prefix = IpNet::new(address, length).ok()?.trunc();
    Some((Roa { prefix, max_length, asn: asn.into() }, flags & 1 == 1))
}

impl Client {
    pub fn new(store: Arc<Store>, second: Duration) -> Self {
        Self {
            store,
            version: Version::V1,
            position: None,
            refresh: second * RtrEndOfData::DEFAULT_REFRESH,
            retry: second * RtrEndOfData::DEFAULT_RETRY,
            pause: second,
            second,
        }
    }

    pub async fn run<S, F>(mut self, connect: impl Fn() -> F)
    where
        S: AsyncRead + AsyncWrite + Unpin,
        F: Future<Output = io::Result<S>>,
    {
        let store = self.store.clone();
        let follow = async {
            loop {
                let problem = match timeout(CONNECT_TIME, connect())
                    .await
                    .unwrap_or_else(|it| Err(it.into()))
                {
                    Ok(stream) => self.converse(stream).await,
                    Err(error) => error.to_string(),
                };
                tracing::warn!("the RPKI cache is away: {problem}");
                *self.store.problem.write() = Some(problem);
                sleep(self.pause).await;
                self.pause = self.retry.min(2 * self.pause);
            }
        };
        tokio::select! {
            () = follow => {}
            () = store.expire() => {}
        }
    }

    /// Returns why it has ended.
    async fn converse(&mut self, stream: impl AsyncRead + AsyncWrite + Unpin) -> String {
        let mut channel = Channel { stream, received: BytesMut::new(), is_notified: false };
        let Err(failure) = self.follow(&mut channel).await;
        if !matches!(failure, Failure::Io(_)) {
            self.position = None;
        }
        match failure {
            Failure::Io(error) => error.to_string(),
            Failure::Reported(report) => {
                if report.error_code == Code::UnsupportedProtocolVersion {
                    self.version =
                        if self.version == Version::V1 { Version::V0 } else { Version::V1 };
                }
                let text: String = report.error_text.chars().take(200).collect();
                format!("it reports {:?}: {text:?}", report.error_code)
            }
            Failure::Violation(code, text) => {
                let report = RtrErrorReport::new(self.version, code, Vec::new(), text.into());
                _ = timeout(REPORT_TIME, channel.stream.write_all(&report.encode())).await;
                text.into()
            }
        }
    }

    async fn follow(
        &mut self,
        channel: &mut Channel<impl AsyncRead + AsyncWrite + Unpin>,
    ) -> Result<std::convert::Infallible, Failure> {
        loop {
            timeout(ANSWER_TIME, self.fetch(channel)).await??;
            // A cache that always has news is asked once a second.
            sleep(self.second).await;
            if self.position.is_none() || std::mem::take(&mut channel.is_notified) {
                continue;
            }
            if let Ok(pdu) = timeout(self.refresh, channel.next()).await
                && !matches!(pdu?, Pdu::SerialNotify(_))
            {
                return Err(out_of_turn());
            }
        }
    }

    /// Asks once. The store changes only when the whole answer has come.
    async fn fetch(
        &mut self,
        channel: &mut Channel<impl AsyncRead + AsyncWrite + Unpin>,
    ) -> Result<(), Failure> {
        if self.store.roas.read().is_none() {
            self.position = None;
        }
        let query = match self.position {
            Some((session, serial)) => RtrSerialQuery::new(self.version, session, serial).encode(),
            None => RtrResetQuery::new(self.version).encode(),
        };
        channel.stream.write_all(&query).await?;
        let response = match channel.next_of_answer().await? {
            Pdu::CacheResponse(response) => response,
            Pdu::CacheReset(_) if self.position.take().is_some() => return Ok(()),
            _ => return Err(out_of_turn()),
        };
        if self.position.is_some_and(|(session, _)| session != response.session_id) {
            return Err(Failure::Violation(Code::CorruptData, "its session has changed"));
        }
        self.version = response.version;
        let mut changes = HashMap::new();
        loop {
            let pdu = channel.next_of_answer().await?;
            if pdu.version() != self.version {
                return Err(Failure::Violation(
                    Code::UnexpectedProtocolVersion,
                    "its version has changed",
                ));
            }
            match pdu {
                Pdu::EndOfData(end) if end.session_id == response.session_id => {
                    return self.commit(changes, &end);
                }
                Pdu::RouterKey(_) => {}
                _ => self.note(change_in(&pdu).ok_or_else(out_of_turn)?, &mut changes)?,
            }
        }
    }

    fn note(
        &self,
        (roa, is_announced): (Roa, bool),
        changes: &mut HashMap<Roa, bool>,
    ) -> Result<(), Failure> {
        let store = self.store.roas.read();
        let base = store.as_ref().filter(|_| self.position.is_some()).map(|(roas, _)| roas);
        let is_known = || base.is_some_and(|roas| roas.contains(&roa));
        let was_present = changes.insert(roa, is_announced).unwrap_or_else(is_known);
        match (was_present, is_announced) {
            (true, true) => {
                Err(Failure::Violation(Code::DuplicateAnnouncementReceived, "a ROA has come twice"))
            }
            (false, false) => Err(Failure::Violation(
                Code::WithdrawalOfUnknownRecord,
                "an unknown ROA is withdrawn",
            )),
            _ if changes.len() + base.map_or(0, Roas::len) > MAX_ROAS => {
                Err(Failure::Violation(Code::InternalError, "it has more than 5,000,000 ROAs"))
            }
            _ => Ok(()),
        }
    }

    fn commit(&mut self, changes: HashMap<Roa, bool>, end: &RtrEndOfData) -> Result<(), Failure> {
        // Within the ranges of RFC 8210, section 6.
        let second = self.second;
        let seconds = |value: u32, least, most| second * value.clamp(least, most);
        let lifetime = seconds(end.expire_interval_or_default(), 600, 172_800);
        self.refresh = seconds(end.refresh_interval_or_default(), 1, 86_400).min(lifetime / 2);
        self.retry = seconds(end.retry_interval_or_default(), 1, 7200);
        let expiry = Instant::now() + lifetime;
        let is_news = self.position.is_none() || !changes.is_empty();
        let apply = |roas: &mut Roas| {
            changes.into_iter().for_each(|(roa, is_present)| roas.set(roa, is_present))
        };
        if self.position.is_none() {
            let mut roas = Roas::default();
            apply(&mut roas);
            *self.store.roas.write() = Some((roas, expiry));
        } else if let Some((roas, old_expiry)) = &mut *self.store.roas.write() {
            apply(roas);
            *old_expiry = expiry;
        } else {
            // They have expired during the answer.
            self.position = None;
            return Ok(());
        }
        self.position = Some((end.session_id, end.serial_number));
        self.pause = self.second;
        *self.store.problem.write() = None;
        self.store.renewed.notify_one();
        if is_news {
            self.store.changes.send_replace(());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
