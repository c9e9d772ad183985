//! What the devices thread tells the main thread.

use dpillar_config::IoBackend;
use dpillar_metrics::HostStatus;
use dpillar_sys::netlink::Device;
use dpillar_topology::PerPort;

use super::kernel_path::Refusals;

/// The state of the host's devices, as the thread last published it.
#[derive(Clone)]
pub struct DevicesReport {
    /// The NIC of each port, if it has been found.
    pub nics: PerPort<Option<Device>>,
    /// Whether each is the one that the configuration gives for the other port.
    pub is_swapped: bool,
    pub host: HostStatus,
    /// The host device has its addresses, and routes lead to it.
    pub host_ready: bool,
    /// The problems that belong to neither port.
    pub problems: Vec<String>,
    /// Why each port's NIC cannot be used, if it cannot.
    pub nic_problems: PerPort<Option<String>>,
    /// The back end in use: the configured one, unless the kernel refused it.
    pub io: IoBackend,
    pub kernel: Refusals,
    /// The frames in each NIC's qdisc. They are counted only on the kernel path.
    pub qdisc_depths: PerPort<usize>,
    /// The number of the last `DevicesMessage::Report` that this report answers.
    pub answered_request: u64,
}
