//! Keeps one exchange's switch equal to the rules that the controller wants on it.
//!
//! - `options`, `logging`: the command line, shared by `cxp anchor` and `cxp-anchor`.
//! - `agent`: applies rules, acknowledges them, and runs the monitor, with or without a controller.
//! - `uplink`: the session with the controller, and the next one after that.
//! - `monitor`: probes pathlets, and finds the dead legs of standby paths.
//! - `routers`: BGP with members' routers, and STAMP with their reflectors.
//! - `usage`: the traffic that is billed.
//! - `switch`: what the agent needs of a data plane, and `diff`: what must change on one.
//! - `software`: the built-in switch, which forwards MPLS in UDP, and tunnels.
//! - `openflow`: the driver for Open vSwitch and hardware.
//! - `linux`: the driver for the kernel's own forwarding.
//! - Shared by drivers: `ports`, `tunnel`, `vlan`, `source` and `reporter`.

mod agent;
mod diff;
mod linux;
mod logging;
mod monitor;
mod openflow;
mod options;
mod ports;
mod reporter;
mod routers;
mod software;
mod source;
mod switch;
mod tunnel;
mod uplink;
mod usage;
mod vlan;

pub use logging::Logging;
pub use options::{AnchorError, Options};
// For the simulation, which runs the anchors' own logic on a virtual clock.
#[doc(hidden)]
pub use {
    diff::Changes,
    monitor::{Monitor, Probe, ProbeLimits, Way},
    routers::Attraction,
};
