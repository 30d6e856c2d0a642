//! What the kernel needs for something, and who needs it.

use super::pipeline::Shape;
use super::relays::RelayKey;
use super::{nft, queues, routing};

/// What one rule, or the pipeline, needs. Several may need the same.
#[derive(Default)]
pub(super) struct Entries {
    pub nft: Vec<(nft::Key, nft::Content)>,
    pub routing: Vec<(routing::Key, routing::Content)>,
    pub queues: Vec<(queues::Key, queues::Content)>,
    pub shapes: Vec<(Shape, ())>,
    /// The devices that its packets come in at or leave by, each a name with its index.
    pub devices: Vec<((String, u32), ())>,
}

impl Entries {
    pub fn nft(&mut self, key: nft::Key, content: nft::Content) {
        self.nft.push((key, content));
    }

    pub fn shape(&mut self, shape: Shape) {
        self.shapes.push((shape, ()));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    Rule(u32),
    Relay(RelayKey),
    /// The impaired pathlets, which are probed although no rule may use them.
    Watch,
    Pipeline,
}
