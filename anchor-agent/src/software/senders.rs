//! Who may send with a label.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, SocketAddr};

use cxp_proto::v1::Link;

use crate::tunnel::Ends;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Sender {
    Anyone,
    Host(IpAddr),
    Socket(IpAddr, u16),
    Nobody,
}

impl Sender {
    /// Reads "IP" or "IP:PORT". An empty text names anyone, and one that makes no sense nobody.
    pub fn parse(text: &str) -> Self {
        if text.is_empty() {
            return Self::Anyone;
        }
        if let Ok(address) = text.parse() {
            return Self::exactly(address);
        }
        text.parse().map_or(Self::Nobody, |ip: IpAddr| Self::Host(ip.to_canonical()))
    }

    /// A tunnel's packets come from any port, since VXLAN spreads flows over them.
    pub fn at_start_of(pathlet: &Link) -> Self {
        match Ends::of(pathlet) {
            Some(ends) => Self::Host(ends.remote.ip()),
            None => Self::parse(&pathlet.data_address),
        }
    }

    pub fn exactly(address: SocketAddr) -> Self {
        Self::Socket(address.ip().to_canonical(), address.port())
    }

    pub fn admits(self, from: SocketAddr) -> bool {
        Self::matching(from).contains(&self)
    }

    fn matching(from: SocketAddr) -> [Self; 3] {
        [Self::exactly(from), Self::Anyone, Self::Host(from.ip().to_canonical())]
    }
}

/// Senders, each with the number of reasons to admit it.
#[derive(Debug, Default)]
pub(super) struct Senders(HashMap<Sender, usize>);

impl Senders {
    pub fn add(&mut self, sender: Sender) {
        *self.0.entry(sender).or_default() += 1;
    }

    pub fn remove(&mut self, sender: Sender) {
        if let Entry::Occupied(mut reasons) = self.0.entry(sender) {
            *reasons.get_mut() -= 1;
            if *reasons.get() == 0 {
                reasons.remove();
            }
        }
    }

    pub fn admit(&self, from: SocketAddr) -> bool {
        Sender::matching(from).iter().any(|sender| self.0.contains_key(sender))
    }

    /// Whether what this sender sends is admitted.
    pub fn include(&self, sender: Sender) -> bool {
        self.0.contains_key(&Sender::Anyone)
            || sender != Sender::Nobody && self.0.contains_key(&sender)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_is_a_host_or_a_socket_in_either_spelling() {
        for (sender, from, is_admitted) in [
            ("", "192.0.2.1:5", true),
            ("192.0.2.1", "192.0.2.1:5", true),
            ("192.0.2.1", "[::ffff:192.0.2.1]:5", true),
            ("::ffff:192.0.2.1", "192.0.2.1:5", true),
            ("[::ffff:192.0.2.1]:5", "192.0.2.1:5", true),
            ("2001:db8::1", "[2001:db8::1]:5", true),
            ("192.0.2.1", "192.0.2.2:5", false),
            ("192.0.2.1:5", "192.0.2.1:6", false),
            ("nonsense", "192.0.2.1:5", false),
        ] {
            let verdict = Sender::parse(sender).admits(from.parse().unwrap());
            assert_eq!(verdict, is_admitted, "{sender} and {from}");
        }
    }
}
