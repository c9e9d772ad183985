//! The messages that explain why the host refuses the kernel path. Each names the cause and the
//! cure.

use std::io;

use anyhow::{Result, bail};
use aya::programs::ProgramError;
use caps::Capability;
use dpillar_sys::netlink::Device;
use dpillar_sys::privileges;
use tracing::info;

/// Some drivers refuse XDP at an MTU above Ethernet's standard one.
const STANDARD_MTU: u32 = 1500;
/// The cure for a missing capability.
const GRANT: &str = "run the daemon as root, give its unit the drop-in kernel-path.conf, or give a container `--cap-add BPF --cap-add PERFMON`";

/// Fails, with advice, unless the process may load eBPF programs.
pub fn check_privilege() -> Result<()> {
    if !has(Capability::CAP_BPF) {
        bail!("this process lacks CAP_BPF: {GRANT}");
    }
    Ok(())
}

/// Logs that the programs will be slower, if the verifier adds speculation barriers to them.
pub fn mention_barriers() {
    if !has(Capability::CAP_PERFMON) {
        info!("without CAP_PERFMON, the kernel slows the programs with barriers: {GRANT}");
    }
}

/// Explains a failure to load the programs.
pub fn of_loading(error: &anyhow::Error) -> String {
    // A verifier's log is far too long for a warning, so only its first line is quoted.
    if let Some(ProgramError::LoadError {
        io_error,
        verifier_log,
    }) = error.downcast_ref()
        && io_error.raw_os_error() != Some(libc::EPERM)
    {
        if !has(Capability::CAP_PERFMON) {
            return format!("this kernel refuses the programs without CAP_PERFMON: {GRANT}");
        }
        let log = verifier_log.to_string();
        let cause = log.lines().next().unwrap_or_default();
        return format!(
            "the kernel refuses the programs ({io_error}; {cause}): it needs CONFIG_BPF_JIT and CONFIG_NET_CLS_ACT, or an upgrade"
        );
    }
    match errno(error) {
        Some(libc::EPERM | libc::EACCES) => format!(
            "the bpf system call is forbidden here, by a user namespace, a seccomp filter or a security module: {GRANT}"
        ),
        Some(libc::ENOSYS) => "this kernel has no BPF: use one with CONFIG_BPF_SYSCALL".into(),
        _ => format!("{error:#}"),
    }
}

/// Explains a failure to attach XDP to a NIC.
pub fn of_xdp(error: &anyhow::Error, nic: &Device) -> String {
    let name = nic.name();
    let mtu = nic.mtu;
    match errno(error) {
        Some(libc::EBUSY | libc::EEXIST) => format!(
            "{name} already has an XDP program: remove that and restart the daemon, or set datapath.kernel to tc"
        ),
        // The kernel says this of a driver without XDP, and some drivers say it of a large MTU.
        Some(libc::EOPNOTSUPP) if mtu > STANDARD_MTU => format!(
            "the driver of {name} has no XDP, or none at an MTU of {mtu}: set datapath.kernel to tc, or try a lower MTU"
        ),
        Some(libc::EINVAL | libc::ERANGE) if mtu > STANDARD_MTU => format!(
            "{name} refuses XDP at an MTU of {mtu}: lower the MTU, or set datapath.kernel to tc"
        ),
        Some(libc::EOPNOTSUPP) => {
            format!(
                "the driver of {name} has no XDP: use another NIC, or set datapath.kernel to tc"
            )
        }
        _ => format!(
            "the driver of {name} refuses XDP ({}): `dmesg` may say why, or set datapath.kernel to tc",
            error.root_cause()
        ),
    }
}

/// Explains that a NIC has accepted XDP, but has failed the test of sending with it.
pub fn of_silent_xdp(nic: &str) -> String {
    format!(
        "frames that XDP sends on {nic} do not arrive: if it is a veth, run `ethtool -K PEER gro on` on its peer; otherwise give it a channel for each CPU with `ethtool -L`, or set datapath.kernel to tc"
    )
}

/// Explains what follows from a host device without a TAP, given why it has none.
pub fn of_missing_tap(cause: &str) -> String {
    format!("this server's own packets go through the daemon: {cause}")
}

/// Explains `SteeringReport::routes_refused`.
pub const ROUTES: &str = "the kernel refuses to store the programs' routes, as it does when memory is short: raise the daemon's memory limit, or announce fewer prefixes";
/// Explains `SteeringReport::overflowing`.
pub const OVERFLOW: &str = "the fabric has more faults than the programs can hold: repair some, as `dpillar faults` lists them";

/// For BPF, CAP_SYS_ADMIN includes the narrower capabilities.
fn has(capability: Capability) -> bool {
    privileges::has(capability) || privileges::has(Capability::CAP_SYS_ADMIN)
}

/// The first OS error in an error's chain of causes.
fn errno(error: &anyhow::Error) -> Option<i32> {
    let mut causes = error.chain();
    causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cause(errno: i32, mtu: u32) -> String {
        let nic = Device {
            names: vec!["eth0".into()],
            mtu,
            ..Device::default()
        };
        let error = anyhow::Error::from(io::Error::from_raw_os_error(errno));
        of_xdp(&error.context("cannot attach"), &nic)
    }

    #[test]
    fn the_mtu_is_blamed_for_a_refusal_of_xdp_only_as_far_as_the_error_shows() {
        let cases = [
            (libc::EOPNOTSUPP, 1500, "has no XDP: use another NIC"),
            (libc::EOPNOTSUPP, 9000, "has no XDP, or none at an MTU of"),
            (libc::EINVAL, 9000, "an MTU of 9000: lower the MTU"),
            (libc::ERANGE, 9000, "an MTU of 9000: lower the MTU"),
            (libc::EINVAL, 1500, "`dmesg` may say why"),
            (libc::ENOMEM, 9000, "`dmesg` may say why"),
            (libc::EBUSY, 9000, "already has an XDP program"),
        ];
        for (errno, mtu, words) in cases {
            let cause = cause(errno, mtu);
            assert!(cause.contains(words), "{errno} at {mtu}: {cause}");
        }
    }
}
