//! `init`: makes the first server of a fabric, and its key.

use anyhow::{Context, Result};
use dpillar_config::key_files;
use dpillar_sys::netlink::Netlink;
use dpillar_topology::{Addressing, Fabric, Server};

use super::{Options, check_free, configuration, nics};
use crate::cli::error::usage;

/// Make this host the first server of a new fabric
///
/// Writes DIR/dpillar.yaml and a new key, DIR/keys/fabric.key, and overwrites nothing. Under
/// systemd it then starts the daemon. The other servers run `dpillar join` with that key.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar init
  dpillar init -k 3 --nics eno1,eno2      the first of three servers in a ring")]
pub struct Args {
    /// The left NIC and the right one [default: the two that have no address and no master]
    #[arg(long, value_name = "A,B", value_parser = nics::parse_pair)]
    nics: Option<[String; 2]>,
    /// Columns. For a ring without switches, give its number of servers
    #[arg(short, default_value_t = 2)]
    k: u32,
    #[command(flatten)]
    options: Options,
}

pub fn run(Args { nics, k, options }: Args) -> Result<()> {
    let fabric = Fabric::open(k, None).map_err(usage)?;
    let key = options.key_path();
    check_free(&options.config_path())?;
    check_free(&key)?;
    let nics = nics::choose(&Netlink::open()?, nics)?;
    let names = nics.each_ref().map(|nic| nic.name());
    let config = configuration(Addressing::with_defaults(fabric), Server(0), names);
    options.prepare()?;
    key_files::generate(&key).with_context(|| format!("cannot write {}", key.display()))?;
    let next = format!(
        "Cable the next server as `dpillar status` says. Copy {} to it, and run there:\n  \
         dpillar join --key fabric.key",
        key.display()
    );
    options.finish(&config, &[next])
}
