//! All that another thread can ask of the control thread. Each message must be quick to serve,
//! since hellos wait for it.

use std::io;
use std::sync::Arc;

use dpillar_datapath::kernel::SteeringReport;
use dpillar_datapath::nic::ControlChannels;
use dpillar_forwarding::RouteTable;
use dpillar_protocol::membership::RetireError;
use dpillar_protocol::{FaultMap, HostPrefixes, Nic, Settings};
use dpillar_topology::{Membership, PerPort, Port, Server};
use tokio::sync::oneshot;

use super::carriers::CarrierCounter;
use super::probes::{Query, QueryAnswer};
use super::views::{MapVersion, NodeSnapshot};

/// Where the control thread sends its answer to a message.
pub type Reply<T> = oneshot::Sender<T>;

/// A request, with the way back for its answer.
pub enum ControlMessage {
    /// The reply says that the command has been carried out.
    Command(Command, Reply<()>),
    /// Replaces a port's control sockets, or closes them.
    SetSockets(Port, Option<ControlChannels>, Reply<io::Result<()>>),
    /// Sends a query to another server. No answer may ever come, so the caller must set a time-out.
    Query(Query, Reply<QueryAnswer>),
    Snapshot(Reply<NodeSnapshot>),
    /// A copy of the fault map, unless it is still of this version.
    FaultsUnless(Option<MapVersion>, Reply<Option<FaultMap>>),
    /// The membership in force.
    Members(Reply<Membership>),
    Retire(Server, Reply<Result<(), RetireError>>),
    /// The route table that packets are being forwarded by.
    RouteTable(Reply<Arc<RouteTable>>),
    /// Whether any neighbour is up.
    HasNeighbor(Reply<bool>),
    /// Whether the node has started, and no neighbour is up.
    IsIsolated(Reply<bool>),
    Steering(Reply<SteeringReport>),
}

/// A change that cannot fail, and has no result.
pub enum Command {
    Reconfigure(Box<Settings>),
    SetDrained(bool),
    /// Says goodbye to the neighbours.
    Leave,
    /// The port's NIC, or `None` if it has no working one.
    SetNic(Port, Option<Nic>),
    /// The speed that the port's NIC reports, if it reports one.
    SetSpeed(Port, Option<u64>),
    /// Replaces the carriers that are polled.
    PollCarriers(PerPort<Option<CarrierCounter>>),
    SetHostPrefixes(HostPrefixes),
    /// Whether the XDP program is attached to the NICs.
    SetXdp(bool),
}
