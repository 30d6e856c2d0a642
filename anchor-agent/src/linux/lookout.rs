//! Notices when something else changes the machine's devices, or any table of nftables.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;
use tokio::sync::Notify;

use super::netlink::{Result, Socket};
use super::nft::Writer;
use super::site::Site;
use crate::reporter::Reporter;

/// nftables is asked, and not listened to: a listener has the kernel describe each of our own changes too.
const INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Lookout {
    events: Socket,
    routes: Socket,
}

impl Lookout {
    pub fn open() -> Result<Self> {
        let events = Socket::open(libc::NETLINK_ROUTE)?;
        for group in [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR] {
            events.subscribe(group)?;
        }
        Ok(Self { events, routes: Socket::open(libc::NETLINK_ROUTE)? })
    }

    /// Ends when no one else has `drift`.
    pub fn run(mut self, site: &Site, writer: &Writer, reporter: &Reporter, drift: &Arc<Notify>) {
        let mut known_problems = Default::default();
        while Arc::strong_count(drift) > 1 {
            std::thread::sleep(INTERVAL);
            let vlan_problems = site.vlan_problems.read().clone();
            let problems = (vlan_problems, site.blockages.lock().review(Instant::now()));
            if std::mem::replace(&mut known_problems, problems) != known_problems {
                reporter.ports_changed();
            }
            if self.has_events() {
                let has_changed = site.take_stock(&mut self.routes).unwrap_or(true);
                reporter.ports_changed();
                if has_changed {
                    drift.notify_one();
                }
            }
            if writer.has_foreign_changes() {
                drift.notify_one();
            }
        }
    }

    fn has_events(&mut self) -> bool {
        let mut has_events = false;
        while self
            .events
            .receive(false)
            .map_or_else(|error| error.errno == Errno::ENOBUFS, |_| true)
        {
            has_events = true;
        }
        has_events
    }
}
