//! The machine as a host: how it reaches an ISP.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cxp_proto::v1::Link;
use cxp_topology::Asn;

use super::forwarding::Forwarding;
use super::site::Site;

pub(crate) struct Host {
    pub(super) namespace: Option<PathBuf>,
    pub(super) site: Arc<Site>,
}

impl Host {
    /// Moves the calling thread to the network namespace of the ports. `routers` get plain routes.
    pub fn enter(&self, routers: Vec<(Asn, IpAddr)>) -> Result<Forwarding, String> {
        self.namespace.as_deref().map(super::enter).transpose()?;
        Forwarding::new(self.site.clone(), routers).map_err(super::refused)
    }

    /// The packet mark that leads to an ISP's hand-off, whatever the machine's routes say.
    pub fn mark_towards(&self, link: &Link) -> Result<u32, String> {
        Ok(self.site.gateway(&self.site.attachment(Some(link))?, false)?.mark)
    }
}
