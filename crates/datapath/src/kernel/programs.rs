//! Loads the eBPF programs, and attaches them to devices without disturbing other programs there.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcError, TcHandle};
use aya::programs::xdp::XdpLink;
use aya::programs::{
    LinkOrder, Program, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode,
};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader, VerifierLogLevel, include_bytes_aligned};
use dpillar_config::{Config, KernelMode};
use dpillar_routing::Router;

use super::maps::Maps;
use super::routes::{self, RouteTrie};
use super::steering::Steering;

/// Built by `bpf/build.sh`.
pub(super) static OBJECT: &[u8] = include_bytes_aligned!("bpf/dpillar.bpf.o");
/// On older kernels, attaching a program or changing a map needs CAP_BPF, which the daemon drops
/// once the programs are loaded.
const OLDEST_KERNEL: KernelVersion = KernelVersion::new(5, 19, 0);
/// From this version on, tc programs attach by a BPF link (tcx), which ends with the process.
const TCX_KERNEL: KernelVersion = KernelVersion::new(6, 6, 0);
/// From this version on, XDP can redirect a frame that lies in several buffers. An older kernel
/// would attach the program for such frames, and then drop them.
const XDP_FRAGS_KERNEL: KernelVersion = KernelVersion::new(6, 3, 0);
const FILTER_HANDLE: TcHandle = TcHandle::new(0, 1);

/// The programs and their maps, loaded into the kernel.
pub struct Programs {
    object: Ebpf,
    pub maps: Arc<Maps>,
    /// The priority of this daemon's tc filters, or `None` on a kernel with tcx. It is the
    /// EtherType, so that the daemons of two fabrics can share a NIC.
    pub filter_priority: Option<u16>,
    /// The name of the XDP program that suits this kernel.
    xdp_program: &'static str,
}

/// Where a program runs: see the picture in `bpf/dpillar.bpf.c`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    HostEgress,
    NicIngress,
    NicDriver,
}

/// A program that is attached to a device. Dropping this detaches it.
#[allow(dead_code, reason = "a link is held only to be dropped")]
pub enum Attachment {
    Tc(SchedClassifierLink),
    Xdp(XdpLink),
}

impl Hook {
    fn direction(self) -> TcAttachType {
        match self {
            Self::HostEgress => TcAttachType::Egress,
            _ => TcAttachType::Ingress,
        }
    }

    /// Removes the filter that a killed daemon has left on a device, on a kernel without tcx.
    pub fn remove_leftover(self, device: &str, ethertype: u16) {
        if KernelVersion::current().is_ok_and(|version| version < TCX_KERNEL) {
            remove_filter(device, self.direction(), ethertype);
        }
    }
}

impl Programs {
    /// Loads the programs, which needs CAP_BPF and CAP_NET_ADMIN. They do nothing until they are
    /// given a wiring, a FIB and a lease, the last two through the [`Steering`].
    pub fn load(config: &Config, router: &Router) -> Result<(Self, Steering)> {
        let version = KernelVersion::current()
            .ok()
            .context("Linux's version is unknown")?;
        ensure!(
            version >= OLDEST_KERNEL,
            "Linux {version} is too old: upgrade to 5.19 or later"
        );
        ensure!(
            cfg!(target_endian = "little"),
            "the programs are built for little-endian processors only"
        );
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error);
        let mut object = EbpfLoader::new()
            // The programs read no kernel structure, so they need no description of any.
            .btf(None)
            .verifier_log_level(VerifierLogLevel::STATS)
            .map_max_entries("dp_moves", router.table().len().div_ceil(2) as u32)
            .map_max_entries("dp_counters", cpus.context("cannot count the CPUs")? as u32)
            .map_max_entries("dp_routes", routes::CAPACITY)
            .load(OBJECT)?;
        let xdp_program = if version < XDP_FRAGS_KERNEL {
            "dp_xdp"
        } else {
            "dp_xdp_frags"
        };
        let wants_xdp = config.datapath.kernel == KernelMode::Xdp;
        for (name, program) in object.programs_mut() {
            match program {
                Program::SchedClassifier(program) => program.load()?,
                Program::Xdp(program) if wants_xdp && name == xdp_program => program.load()?,
                _ => {}
            }
        }
        let maps = Arc::new(Maps::new(&object, config, router)?);
        let steering = Steering::new(maps.clone(), RouteTrie::take_from(&mut object)?);
        let programs = Self {
            maps,
            filter_priority: (version < TCX_KERNEL).then_some(config.ethertype),
            xdp_program,
            object,
        };
        Ok((programs, steering))
    }

    /// Attaches a hook's program to the device with this interface index and name. It replaces
    /// nobody else's program: a tc program goes after those that are there, and an XDP program is
    /// refused if there is one.
    pub fn attach(&mut self, hook: Hook, index: u32, name: &str) -> Result<Attachment> {
        let priority = self.filter_priority;
        let program = self.program(hook)?;
        if hook == Hook::NicDriver {
            let program: &mut Xdp = program.try_into()?;
            let link = program.attach_to_if_index(index, XdpMode::Driver)?;
            return Ok(Attachment::Xdp(program.take_link(link)?));
        }
        let direction = hook.direction();
        let options = match priority {
            None => TcAttachOptions::TcxOrder(LinkOrder::last()),
            Some(priority) => TcAttachOptions::Netlink(prepare_filter(name, direction, priority)?),
        };
        let program: &mut SchedClassifier = program.try_into()?;
        let link = program.attach_with_options(name, direction, options)?;
        Ok(Attachment::Tc(program.take_link(link)?))
    }

    /// The program that runs at a hook.
    pub fn program(&mut self, hook: Hook) -> Result<&mut Program> {
        let name = match hook {
            Hook::HostEgress => "dp_originate",
            Hook::NicIngress => "dp_receive",
            Hook::NicDriver => self.xdp_program,
        };
        let program = self.object.program_mut(name);
        program.with_context(|| format!("there is no program {name}"))
    }
}

/// Whether any tc program is attached to a device by tcx, which `tc filter` does not show.
pub fn has_tcx_programs(device: &str) -> bool {
    [TcAttachType::Ingress, TcAttachType::Egress]
        .into_iter()
        .any(|direction| {
            match SchedClassifier::query_tcx(device, direction) {
                Ok((_, programs)) => !programs.is_empty(),
                // Programs that have been found can be opened only with CAP_SYS_ADMIN.
                Err(ProgramError::SyscallError(error)) => error.call != "bpf_prog_query",
                Err(_) => false,
            }
        })
}

/// Prepares a device for a tc filter, on a kernel without tcx: adds the `clsact` qdisc, and removes
/// any filter that a killed daemon has left. Such a filter does nothing once its lease has run out.
fn prepare_filter(device: &str, direction: TcAttachType, priority: u16) -> Result<NlOptions> {
    match tc::qdisc_add_clsact(device) {
        Ok(()) | Err(TcError::AlreadyAttached) => {}
        Err(TcError::NetlinkError(error)) if error.raw_os_error() == Some(libc::EEXIST) => {}
        Err(error) => return Err(error).context("cannot add the clsact qdisc"),
    }
    remove_filter(device, direction, priority);
    Ok(NlOptions {
        priority,
        handle: FILTER_HANDLE,
        classid: None,
    })
}

/// Removes this daemon's tc filter from a device, if it is there. Dropping the link does that.
fn remove_filter(device: &str, direction: TcAttachType, priority: u16) {
    let filter = SchedClassifierLink::attached(device, direction, priority, FILTER_HANDLE, None);
    drop(filter);
}
