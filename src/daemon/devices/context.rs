//! What every part of the devices thread works with.

use std::sync::Arc;

use dpillar_config::Config;
use dpillar_datapath::Datapath;
use dpillar_forwarding::RouteTable;
use dpillar_forwarding::counters::{CounterSet, Counters};
use dpillar_sys::netlink::Netlink;
use dpillar_topology::Membership;

use crate::daemon::control::ControlHandle;

/// The devices thread's connections to the kernel and to the rest of the daemon.
pub struct DevicesContext {
    /// The configuration, the route table and the members change only between two turns of the reconciler.
    pub config: Arc<Config>,
    pub routes: Arc<RouteTable>,
    pub members: Membership,
    pub netlink: Netlink,
    pub datapath: Arc<Datapath>,
    pub control: ControlHandle,
    /// Every thread's counters, for the accounting of drops.
    pub counter_set: CounterSet,
    /// The devices thread's own counters, to which it adds the drops that the kernel reports.
    pub counters: Arc<Counters>,
}
