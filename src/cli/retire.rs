//! `retire`: removes a member from the whole fabric.

use anyhow::Result;
use dpillar_api::{Request, RetireReply};
use dpillar_topology::bare_name;

use super::options::Client;
use super::output;

/// Remove a server from the whole fabric, so that its absence is no fault
///
/// Run it once, on any server. If the retired server still runs, it drains itself first, and no
/// packet between the others is lost. Its place is then free for `dpillar join`. To replace a dead
/// server you need not retire it: join on its cables.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar retire 1:02")]
pub struct Args {
    /// The server's name or address
    server: String,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<()> {
    let (server, _) = bare_name(&args.server);
    let reply: RetireReply = args.client.ask(&Request::Retire { server })?;
    if args.client.json {
        return output::json(&reply);
    }
    let servers = output::count(reply.servers as usize, "server");
    output::line(format!(
        "{} is retired, and the fabric has {servers}",
        reply.server
    ))
}
