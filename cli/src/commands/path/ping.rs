//! The output of `cxp path ping`.

use cxp_proto::v1::PingPathResponse;
use cxp_topology::Latency;
use serde_json::{Value, json};

use crate::quantity::delay;

pub struct Ping {
    pub sent: u32,
    /// Fastest first.
    pub latencies: Vec<Latency>,
}

impl From<PingPathResponse> for Ping {
    fn from(mut response: PingPathResponse) -> Self {
        response.latencies_us.sort_unstable();
        Self {
            sent: response.sent,
            latencies: response.latencies_us.into_iter().map(delay).collect(),
        }
    }
}

impl Ping {
    pub(super) fn median(&self) -> Option<&Latency> {
        self.latencies.get(self.latencies.len() / 2)
    }

    pub fn json(&self) -> Value {
        let ms = |latency: Option<&Latency>| latency.map(|latency| latency.ms());
        json!({
            "sent": self.sent,
            "received": self.latencies.len(),
            "latency_ms": ms(self.median()),
            "min_ms": ms(self.latencies.first()),
            "max_ms": ms(self.latencies.last()),
        })
    }
}

impl std::fmt::Display for Ping {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} sent, {} received", self.sent, self.latencies.len())?;
        self.median().map_or(Ok(()), |median| write!(f, ", median {median} one way"))
    }
}
