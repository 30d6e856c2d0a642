//! Faults to emulate: pathlets that are cut, slow, lossy or too narrow.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cxp_topology::parse_duration;
use parking_lot::RwLock;

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Fault {
    /// In place of the advertised one.
    latency: Option<Duration>,
    /// The share of packets that is dropped at random.
    loss: f64,
    /// The most bytes under one label.
    mtu: Option<usize>,
}

#[derive(Clone, Default)]
pub(super) struct Impairments(Arc<RwLock<HashMap<String, Fault>>>);

/// A pathlet's id, then any of `cut`, a latency like `50ms`, `loss=5%` and `mtu=1400`.
fn parse_line(line: &str) -> Option<(String, Fault)> {
    let mut words = line.split_whitespace();
    let pathlet = words.next()?;
    let mut fault = Fault::default();
    for word in words {
        match word.split_once('=') {
            None if word == "cut" => fault.loss = 1.0,
            None => fault.latency = Some(parse_duration(word).ok()?),
            Some(("loss", share)) => {
                let percent: f64 = share.strip_suffix('%')?.parse().ok()?;
                fault.loss = fault.loss.max(percent / 100.0);
            }
            Some(("mtu", bytes)) => fault.mtu = Some(bytes.parse().ok()?),
            Some(_) => return None,
        }
    }
    Some((pathlet.into(), fault))
}

impl Impairments {
    /// Follows a file with a line for each faulty pathlet.
    pub fn follow(path: PathBuf) -> Self {
        let impairments = Self::default();
        let shared = impairments.clone();
        std::thread::spawn(move || {
            loop {
                shared.set(&std::fs::read_to_string(&path).unwrap_or_default());
                std::thread::sleep(POLL);
            }
        });
        impairments
    }

    /// Lines that make no sense are left out.
    pub fn set(&self, text: &str) {
        let faults = text.lines().filter_map(parse_line).collect();
        *self.0.write() = faults;
    }

    /// How long a packet with so many bytes under its first label takes, or `None` if it is lost.
    pub fn cross(&self, pathlet: &str, advertised: Duration, bytes: usize) -> Option<Duration> {
        let Some(fault) = self.0.read().get(pathlet).copied() else { return Some(advertised) };
        let is_lost = fault.mtu.is_some_and(|mtu| bytes > mtu) || fastrand::f64() < fault.loss;
        (!is_lost).then_some(fault.latency.unwrap_or(advertised))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_combine_and_touch_only_their_pathlet() {
        fastrand::seed(1);
        let impairments = Impairments::default();
        impairments.set("p 50ms loss=5% mtu=1400\nq cut\nr mtu=wide\n");
        let advertised = Duration::from_millis(3);
        let cross = |pathlet, bytes| impairments.cross(pathlet, advertised, bytes);
        let crossed: Vec<_> = (0..10_000).filter_map(|_| cross("p", 1400)).collect();
        assert!((9400..9600).contains(&crossed.len()), "{}", crossed.len());
        assert_eq!(crossed[0], Duration::from_millis(50));
        assert!((0..100).all(|_| cross("p", 1401).or(cross("q", 1)).is_none()));
        assert_eq!([cross("r", 9000), cross("s", 9000)], [Some(advertised); 2]);
    }
}
