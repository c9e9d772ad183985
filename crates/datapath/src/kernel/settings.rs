//! The part of the configuration that the programs are loaded with.

use dpillar_config::{Config, KernelMode};
use dpillar_topology::{Addressing, Server};

/// What the programs are told once, when they are loaded.
#[derive(Clone, Copy, Debug)]
pub struct ProgramSettings {
    /// The fabric, and its own prefixes.
    pub addressing: Addressing,
    pub identity: Server,
    pub ethertype: u16,
    /// Whether to sample how long packets take.
    pub timed: bool,
    /// Whether to load the XDP program as well as those for tc.
    pub xdp: bool,
}

impl From<&Config> for ProgramSettings {
    fn from(config: &Config) -> Self {
        Self {
            addressing: config.addressing,
            identity: config.identity,
            ethertype: config.ethertype,
            timed: config.metrics.is_some(),
            xdp: config.datapath.kernel == KernelMode::Xdp,
        }
    }
}
