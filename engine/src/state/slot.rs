//! The positions that a request needs legs for.

use cxp_proto::v1;
use cxp_topology::{Endpoint, FlowMatch, Latency, PathRequest, Receiver, ReceiverKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Forward,
    Reverse,
    /// To one receiver of a tree.
    Branch(ReceiverKey),
}

impl From<Direction> for v1::Direction {
    fn from(direction: Direction) -> Self {
        match direction {
            Direction::Forward | Direction::Branch(_) => Self::Forward,
            Direction::Reverse => Self::Reverse,
        }
    }
}

/// A position to fill: a direction and a protection index. Legs come and go; slots stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub direction: Direction,
    pub index: u32,
}

/// The streams of packets that enter a reservation. A tree has one, however many receive it.
pub fn streams(request: &PathRequest) -> impl Iterator<Item = Direction> + use<> {
    [Direction::Forward, Direction::Reverse]
        .into_iter()
        .take(1 + usize::from(request.bidirectional))
}

pub fn directions(request: &PathRequest) -> impl Iterator<Item = Direction> {
    let branches = request.receivers.iter().map(|receiver| Direction::Branch(receiver.key()));
    let paths = (!request.is_tree()).then(|| streams(request));
    paths.into_iter().flatten().chain(branches)
}

pub fn slots(request: &PathRequest) -> impl Iterator<Item = Slot> {
    let legs = request.protection.legs();
    directions(request)
        .flat_map(move |direction| (0..legs).map(move |index| Slot { direction, index }))
}

impl Direction {
    /// The one of [`streams`] that it carries.
    pub fn stream(self) -> Self {
        if self == Self::Reverse { self } else { Self::Forward }
    }

    /// `None` also once the receiver has left.
    pub fn receiver(self, request: &PathRequest) -> Option<&Receiver> {
        if let Self::Branch(key) = self { request.receiver(key) } else { None }
    }

    /// The source and the destination.
    pub fn endpoints(self, request: &PathRequest) -> (&Endpoint, &Endpoint) {
        match self {
            Self::Reverse => (&request.to, &request.from),
            _ => (&request.from, self.receiver(request).map_or(&request.to, Receiver::endpoint)),
        }
    }

    pub fn max_latency(self, request: &PathRequest) -> Latency {
        self.receiver(request).and_then(|it| it.max_latency).unwrap_or(request.max_latency)
    }

    /// Whether its client sends and receives with MPLS labels.
    pub fn has_client_labels(self, request: &PathRequest) -> bool {
        self.flow(request).is_none() && request.ethernet.is_none()
    }

    /// `None` for a circuit.
    pub fn flow(self, request: &PathRequest) -> Option<FlowMatch> {
        request
            .claimed_flow()
            .map(|flow| if self == Self::Reverse { flow.reversed() } else { flow })
    }
}
