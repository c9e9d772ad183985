//! The NICs that QEMU emulates, and what Linux 6.1's driver of each allows.

use dpillar_config::KernelMode;

pub const STANDARD_MTU: u32 = 1500;
pub const JUMBO_MTU: u32 = 9000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    E1000e,
    VirtioNet,
    Igb,
    Vmxnet3,
}

/// The mode that a daemon must report, with words from the cause if that mode is a fallback.
#[derive(Clone, Copy, Debug)]
pub struct InForce {
    pub mode: KernelMode,
    pub cause: Option<&'static str>,
}

impl Driver {
    pub const ALL: [Self; 4] = [Self::E1000e, Self::VirtioNet, Self::Igb, Self::Vmxnet3];

    /// The kernel module's name.
    pub fn module(self) -> &'static str {
        match self {
            Self::E1000e => "e1000e",
            Self::VirtioNet => "virtio_net",
            Self::Igb => "igb",
            Self::Vmxnet3 => "vmxnet3",
        }
    }

    /// QEMU 7.2's e1000e raises no MSI-X interrupt for a pulled cable, so the driver would keep its
    /// carrier for good. `IntMode` chooses plain MSI for both NICs.
    pub fn module_options(self) -> &'static str {
        match self {
            Self::E1000e => "IntMode=1,1",
            _ => "",
        }
    }

    /// The argument of QEMU's `-device`.
    pub fn device(self) -> &'static str {
        match self {
            Self::VirtioNet => "virtio-net-pci,mq=on,vectors=10",
            other => other.module(),
        }
    }

    /// The queues of the tap behind the NIC. virtio-net has as many, and for XDP it wants one for
    /// each of the guest's two CPUs besides the two that it uses anyway.
    pub fn tap_queues(self) -> u32 {
        match self {
            Self::VirtioNet => 4,
            _ => 1,
        }
    }

    /// Words from the warnings that the driver gives here through no fault of the daemon's.
    pub fn expected_warnings(self) -> &'static [&'static str] {
        match self {
            // It refuses XDP at a jumbo MTU.
            Self::VirtioNet => &["XDP requires MTU less than"],
            // It does too, and it resets a NIC that loses its link with frames still to send. A
            // transmit queue that hangs with the link up brings another warning besides.
            Self::Igb => &["is too small for the frame size", ": Reset adapter"],
            Self::E1000e | Self::Vmxnet3 => &[],
        }
    }

    /// What comes of asking for `wanted` at this MTU.
    pub fn in_force(self, wanted: KernelMode, mtu: u32) -> InForce {
        let cause = match self {
            _ if wanted != KernelMode::Xdp => None,
            Self::E1000e | Self::Vmxnet3 => Some("the driver of eth0 has no XDP"),
            Self::VirtioNet | Self::Igb if mtu == JUMBO_MTU => {
                Some("eth0 refuses XDP at an MTU of 9000")
            }
            Self::VirtioNet | Self::Igb => None,
        };
        let mode = if cause.is_some() {
            KernelMode::Tc
        } else {
            wanted
        };
        InForce { mode, cause }
    }
}
