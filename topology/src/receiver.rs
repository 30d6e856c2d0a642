//! One of the destinations of a multicast tree.

use std::str::FromStr;

use crate::{BadValue, Endpoint, Latency, Rounding};

/// Names a receiver by its endpoint, so that joins need no agreement on numbers. It is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReceiverKey(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receiver {
    key: ReceiverKey,
    to: Endpoint,
    /// `None` leaves it to the request's bound.
    pub max_latency: Option<Latency>,
}

impl Receiver {
    pub fn new(to: Endpoint, max_latency: Option<Latency>) -> Self {
        let key = ReceiverKey(xxhash_rust::xxh3::xxh3_64(to.to_string().as_bytes()));
        Self { key, to, max_latency }
    }

    pub fn key(&self) -> ReceiverKey {
        self.key
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.to
    }
}

/// Reads `ENDPOINT` or `ENDPOINT=80ms`.
impl FromStr for Receiver {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        Ok(match text.rsplit_once('=') {
            Some((to, bound)) => {
                Self::new(to.parse()?, Some(Latency::parse(bound, Rounding::Down)?))
            }
            None => Self::new(text.parse()?, None),
        })
    }
}
