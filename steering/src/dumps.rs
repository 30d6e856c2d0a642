//! ISPs' routes from MRT files.

use std::path::PathBuf;

use cxp_bgp::{Dump, Route};
use cxp_planner::assign::{Announcement, Feed};
use cxp_topology::Asn;
use cxp_topology::table::{FileError, open_unpacked};
use ipnet::IpNet;

/// The oldest first.
pub struct Dumps(pub Vec<PathBuf>);

pub(crate) fn announcement(isp: Asn, prefix: IpNet, route: &Route) -> Announcement<'_> {
    let Route { path, communities, large_communities, .. } = route;
    Announcement { isp, prefix, path, communities, large_communities }
}

impl Feed for Dumps {
    fn files(&self) -> Vec<PathBuf> {
        self.0.clone()
    }

    fn refresh(&mut self) -> bool {
        false
    }

    fn read(&self, isps: &[Asn], visit: &mut dyn FnMut(Announcement<'_>)) -> Result<(), FileError> {
        let mut dump = Dump::of(isps.iter().map(|isp| isp.number()));
        for path in &self.0 {
            let file = open_unpacked(path).map_err(|error| FileError::new(path, error))?;
            let unreadable = dump.read(file).map_err(|problem| FileError::new(path, problem))?;
            if unreadable > 0 {
                tracing::warn!(
                    "{}: skipped {unreadable} records that cannot be read",
                    path.display()
                );
            }
        }
        for (isp, prefix, route) in dump.routes() {
            if let Ok(isp) = Asn::new(isp) {
                visit(announcement(isp, prefix, route));
            }
        }
        Ok(())
    }
}
