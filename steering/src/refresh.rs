//! Keeps a zone's map up to date.

use std::path::PathBuf;
use std::sync::Arc;

use cxp_planner::log::ClientField;
use cxp_planner::{Map, Mapper};
use cxp_topology::BadValue;
use cxp_topology::table::FileError;

use crate::Zone;
use crate::follow::Follower;

pub struct Refresher {
    zone: Arc<Zone>,
    mapper: Box<dyn Mapper>,
    log: Option<Follower>,
    client_field: ClientField,
}

impl Refresher {
    pub fn new(
        zone: Arc<Zone>,
        mapper: Box<dyn Mapper>,
        log: Option<PathBuf>,
    ) -> Result<Self, FileError> {
        let log = log
            .map(|path| Follower::open(path.clone()).map_err(|error| FileError::new(&path, error)));
        Ok(Self { zone, mapper, log: log.transpose()?, client_field: ClientField::default() })
    }

    pub fn with_client_field(self, client_field: ClientField) -> Self {
        Self { client_field, ..self }
    }

    /// Reads what is new in the log, and serves a new map. On failure the last one stays.
    pub fn refresh(&mut self) -> Result<Map, BadValue> {
        if let Some(log) = &mut self.log {
            let mut bad = 0;
            let mut with_address = 0;
            let mut without_address = 0;
            let read = log.read(|line| match self.client_field.parse(line) {
                Ok(hit) => {
                    with_address += usize::from(hit.client.is_some());
                    without_address += usize::from(hit.client.is_none());
                    self.mapper.hear(hit);
                }
                Err(_) => bad += usize::from(!line.is_empty()),
            });
            read.map_err(|error| BadValue::new(FileError::new(&log.path, error)))?;
            if without_address > with_address {
                let path = log.path.display();
                tracing::warn!("{path}: {without_address} lines give no address for their client");
            }
            if bad > 0 {
                tracing::warn!(
                    "{}: skipped {bad} lines that are not in the Common or Combined Log Format",
                    log.path.display()
                );
            }
        }
        self.zone
            .publish(self.mapper.map().map_err(BadValue::new)?)
            .map(|answers| answers.map.clone())
    }
}
