//! Why the state machine refused a command. A refused command changes nothing.

use cxp_topology::Invalid;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The field names something that another record already has.
    #[error(transparent)]
    Taken(Invalid),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Precondition(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Exhausted(String),
    /// The leader decided on a state that has since changed, and should decide again.
    #[error("{0}")]
    Stale(String),
    /// One item of a bulk write, counted from 0.
    #[error("item {0}: {1}")]
    Item(usize, Box<Self>),
}

impl Rejection {
    pub fn in_item(self, index: usize) -> Self {
        Self::Item(index, Box::new(self))
    }
}
