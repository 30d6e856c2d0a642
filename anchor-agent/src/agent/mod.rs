//! The anchor's two loops. Neither waits for the controller, so probing and failover go on without one.
//!
//! - `keeper`: applies and acknowledges rules, reads counters, and repairs drift. It waits for the switch.
//! - `prober`: carries the monitor's probes and echoes. It waits for nothing.
//! - `shared`: what both work on.

mod keeper;
mod prober;
mod shared;
#[cfg(test)]
mod tests;

use std::net::UdpSocket;
use std::sync::Arc;

use cxp_proto::v1::Hello;
use cxp_proto::v1::controller_message::Kind as Order;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use self::keeper::Keeper;
use self::shared::Shared;
use crate::monitor::ProbeLimits;
use crate::routers::Routers;
use crate::switch::{Driver, ProbePort, Switch};
use crate::uplink::Reports;

/// More than a controller leaves unanswered.
const QUEUED_ORDERS: usize = 64;

/// Returns when the orders end. `echoes` must not block. `hello` follows the switch's abilities.
pub(crate) async fn run<S: Switch, P: ProbePort>(
    Driver { switch, port, arrivals }: Driver<S, P>,
    routers: Routers,
    limits: ProbeLimits,
    echoes: UdpSocket,
    hello: watch::Sender<Hello>,
    mut orders: mpsc::Receiver<(Order, Reports)>,
) {
    let shared = Arc::new(Shared::new(port, limits));
    // It ends with this function.
    let mut prober = JoinSet::new();
    prober.spawn(prober::run(shared.clone(), arrivals, echoes));
    let (slow_orders, queue) = mpsc::channel(QUEUED_ORDERS);
    let dispatch = async {
        while let Some((order, reports)) = orders.recv().await {
            shared.lock().reports = Some(reports.clone());
            match order {
                Order::SendProbe(probe) => shared.lock().ping(probe),
                Order::SendMeasurements(order) => {
                    shared.lock().answer(order.witness_pathlet_ids);
                    shared.wake_prober();
                }
                _ => _ = slow_orders.send((order, reports)).await,
            }
        }
    };
    tokio::select! {
        () = dispatch => {}
        () = Keeper::new(switch, routers, &shared, hello).run(queue) => {}
        // An anchor that has stopped probing must not seem to be well.
        Some(Err(failure)) = prober.join_next() => std::panic::resume_unwind(failure.into_panic()),
    }
}
