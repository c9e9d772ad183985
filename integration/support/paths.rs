//! Runs a test once in user space, and once on the kernel path.

use dpillar_config::{Config, IoBackend, KernelMode};
use dpillar_lab::Lab;
use dpillar_lab::wiring::CableSettings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Paths {
    /// Half of the servers use `ring`, and half `pnet`.
    UserSpace,
    /// Half use `tc`, and half `xdp`.
    Kernel,
}

impl Paths {
    pub fn configure(self, config: &mut Config) {
        let half = config.identity.0.count_ones() as usize % 2;
        match self {
            Self::UserSpace => config.datapath.io = [IoBackend::Ring, IoBackend::Pnet][half],
            Self::Kernel => config.datapath.kernel = [KernelMode::Tc, KernelMode::Xdp][half],
        }
    }

    /// A healthy lab.
    pub fn lab(self, n: u32, k: u32) -> Lab {
        self.lab_with(n, k, |_| ())
    }

    pub fn lab_with(self, n: u32, k: u32, edit: impl Fn(&mut Config)) -> Lab {
        super::lab_with(n, k, CableSettings::default(), |config| {
            self.configure(config);
            edit(config);
        })
    }
}

/// Makes two tests of each function, which takes the [`Paths`] to use. Of those after
/// `; long_in_the_kernel:`, the short run has only the test in user space.
#[macro_export]
macro_rules! on_both_paths {
    (
        $($(#[$attribute:meta])* $test:ident),* $(,)?
        $(; long_in_the_kernel: $($long:ident),* $(,)?)?
    ) => {
        mod in_user_space {
            $(#[test] $(#[$attribute])* fn $test() { super::$test($crate::Paths::UserSpace) })*
            $($(#[test] fn $long() { super::$long($crate::Paths::UserSpace) })*)?
        }
        mod in_the_kernel {
            $(#[test] $(#[$attribute])* fn $test() { super::$test($crate::Paths::Kernel) })*
            $($(
                #[test]
                #[ignore = "long: the short run has it in user space"]
                fn $long() { super::$long($crate::Paths::Kernel) }
            )*)?
        }
    };
}
