//! The formats of the log's commands and of snapshots, generated from `proto/cxp/store/v1`.
#![allow(clippy::large_enum_variant)]

use cxp_topology::Timestamp;

use self::command::Kind;

include!(concat!(env!("OUT_DIR"), "/cxp.store.v1.rs"));

impl Batch {
    /// The time after this batch, unless it bears none.
    pub fn final_time(&self) -> Option<Timestamp> {
        let rewound = self.commands.iter().rev().find_map(|command| match command.kind {
            Some(Kind::RewindToUnixUs(micros)) => Some(micros),
            _ => None,
        });
        let micros = rewound.unwrap_or(self.now_unix_us);
        (micros > 0).then(|| Timestamp::from_micros(micros))
    }

    /// The cluster version that this batch sets, or 1. No entry before it needs that version.
    pub fn raises_version_to(&self) -> u32 {
        let raises = self.commands.iter().filter_map(|command| match command.kind {
            Some(Kind::RaiseVersion(version)) => Some(version),
            _ => None,
        });
        raises.max().unwrap_or(1)
    }
}
