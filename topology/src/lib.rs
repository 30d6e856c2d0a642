//! What cxp talks about, and the files that describe it.
//!
//! - `id`, `units`, `time`, `mtu`, `sender`, `tunnel`: the small values, which are valid once built.
//! - `pathlet`, `access`, `request`, `receiver`, `flow`, `ethernet`, `protection`, `tariff`: what ISPs offer and what clients ask for.
//! - `distance`: places, and the model of latency where none is measured.
//! - `graph`: the [`Topology`], a multigraph of exchanges and pathlets.
//! - `text`: a text file, however it was saved.
//! - With the feature `files`: `table`, the one CSV reader, and `scenario`, the files of a scenario folder.

mod access;
mod distance;
mod ethernet;
mod flow;
mod graph;
mod id;
mod invalid;
mod mtu;
mod pathlet;
mod protection;
mod receiver;
mod request;
#[cfg(feature = "files")]
pub mod scenario;
mod sender;
#[cfg(feature = "files")]
pub mod table;
mod tariff;
mod text;
mod time;
mod tunnel;
mod units;

pub use access::{Access, Gate, parse_prefix};
pub use distance::{DistanceModel, Location, normal};
pub use ethernet::{Ethernet, PortEnd, VlanRange};
pub use flow::{FlowMatch, parse_protocol};
pub use graph::{IxpKey, MAX_EXCHANGES, PathletKey, Topology};
pub use id::{
    Asn, Customer, IxpId, Label, PathletId, PortId, RequestId, ReservationName, RiskGroup,
};
pub use invalid::{BadValue, Invalid};
pub use mtu::Mtu;
pub use pathlet::{Exchange, Handoff, Pathlet};
pub use protection::{DiverseFrom, Diversity, Protection};
pub use receiver::{Receiver, ReceiverKey};
pub use request::{Endpoint, PathRequest};
pub use sender::Sender;
pub use tariff::{Basis, SAMPLE, Step, Tariff, parse_step, percentile_95};
#[doc(hidden)]
pub use text::{CodePage, read_settings, read_text};
pub use time::{Month, Timestamp, Window, parse_duration};
pub use tunnel::{Dscp, Tunnel};
pub use units::{Bandwidth, Latency, Money, Rounding};
