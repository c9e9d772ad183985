use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::output;
use crate::config::{self, Config, keys};
use crate::netlink::MAIN_TABLE;
use crate::node::Policy;
use crate::topology::{Port, port_number};

/// Check a configuration file, and show how it was understood
///
/// Needs no NIC and no privilege. A key file that cannot be read here is a warning, since the
/// file may be meant for another server.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar check --config /etc/dpillar/dpillar.yaml")]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = Config::load(&args.config)?;
    for path in config
        .key_files
        .iter()
        .map(|written| keys::find(written, &args.config))
    {
        match keys::read(&path) {
            Ok(key) => key.map(|_| ())?,
            Err(error) => output::warning(format!(
                "the key {} was not checked: {error}",
                path.display()
            )),
        }
    }
    warn_of_announcements(&config);
    let (fabric, members, server) = (config.fabric(), &config.members, config.identity);
    let nic = |port: Port| {
        let (switch, seat) = fabric.cable(server, port);
        (
            config.interfaces[port.index()].to_string(),
            fabric.switch_name(switch),
            port_number(seat),
        )
    };
    if args.json {
        let port = |port| {
            let (interface, switch, switch_port) = nic(port);
            json!({ "interface": interface, "switch": switch, "switch_port": switch_port })
        };
        let unused = Port::BOTH
            .into_iter()
            .filter(|&it| !members.uses(server, it));
        return output::json(&json!({
            "server": fabric.name(server),
            "column": fabric.column(server),
            "row": fabric.row_name(server),
            "index": server.0,
            "n": fabric.n(),
            "k": fabric.k(),
            "servers": members.count(),
            "absent": members.absent().iter().map(|&it| fabric.name(it)).collect::<Vec<_>>(),
            "ipv4": config.addressing.ipv4(server),
            "ipv6": config.addressing.ipv6(server),
            "config_digest": config.digest(),
            "routing": config.routing.as_str(),
            "left": port(Port::Left),
            "right": port(Port::Right),
            "unused_ports": Vec::from_iter(unused),
        }));
    }
    let addresses: Vec<_> = config
        .addressing
        .addresses(server)
        .map(|a| a.to_string())
        .collect();
    let mut rows = vec![
        format!(
            "server\t{} (column {}, row {}, index {})",
            output::bold(fabric.name(server)),
            fabric.column(server),
            fabric.row_name(server),
            server.0
        ),
        format!(
            "fabric\t{fabric}, {} servers, routing {}",
            members.count(),
            config.routing
        ),
        format!("host\t{} {}", config.host_name, addresses.join(" ")),
    ];
    rows.extend(Port::BOTH.map(|port| {
        let (interface, switch, switch_port) = nic(port);
        match members.uses(server, port) {
            true => format!("{port}\t{interface}, to {switch} port {switch_port}"),
            false => format!("{port}\t{interface}, unused until {switch} has another server"),
        }
    }));
    let usual = Config::new(config.addressing, server, config.interfaces.clone()).settings();
    let changed = config
        .settings()
        .into_iter()
        .filter(|setting| !usual.contains(setting));
    let unshown =
        changed.filter(|(key, _)| !["routing", "host.name", "fabric.servers"].contains(key));
    rows.extend(unshown.map(|(key, value)| format!("{key}\t{value}")));
    output::table("", rows)
}

/// The daemon runs with each of these, but hardly as was meant.
fn warn_of_announcements(config: &Config) {
    let announce = &config.announce;
    let policy = Policy::new(config.addressing, &announce.accept);
    for &prefix in &announce.prefixes {
        if let Err(reason) = policy.check(prefix) {
            let cause = reason.explanation();
            output::warning(format!("{prefix} will not be announced: {cause}"));
        }
    }
    for &prefix in &announce.accept {
        if let Err(reason) = policy.check(prefix) {
            let cause = reason.explanation();
            output::warning(format!(
                "{prefix} in announce.accept admits nothing: {cause}"
            ));
        }
    }
    if announce.accept.is_empty() && (announce.addresses || announce.table.is_some()) {
        output::warning("nothing will be announced, since announce.accept is empty");
    }
    let accepts_everything = announce.accept.iter().any(|it| it.prefix_len() == 0);
    if accepts_everything && announce.table == Some(MAIN_TABLE) {
        output::warning(
            "all of the main table will be announced, its default route and management network too: use another table, or announce.prefixes",
        );
    }
}
