//! `check`: loads configuration files as the daemon does, and shows how they were understood.

mod agreement;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};

use super::{output, usage};
use crate::config;
use crate::config::{Config, keys};
use crate::protocol::Policy;
use crate::sys::netlink::MAIN_TABLE;
use crate::topology::{Port, port_number};
use agreement::Agreement;

/// Check configuration files, and show how they were understood
///
/// Needs no NIC and no privilege. A key file that cannot be read here is a warning, since the
/// file may be meant for another server.
///
/// Several files are taken as servers of one fabric, and get a line each. No two may have the same
/// identity, and all must agree on the fabric's shape, servers, prefixes and routing.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar check                        this server's file
  dpillar check rack/servers/*.yaml    every file of a plan")]
pub struct Args {
    /// The configuration files
    #[arg(value_name = "FILE", conflicts_with = "config")]
    files: Vec<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    /// Print JSON: one object, or an array of them for several files
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    match &args.files[..] {
        [] => check_one(&args.config, args.json),
        [file] => check_one(file, args.json),
        files => check_several(files, args.json),
    }
}

fn check_one(file: &Path, as_json: bool) -> Result<()> {
    let (config, warnings) = load(file)?;
    warnings.iter().for_each(output::warning);
    match as_json {
        true => output::json(&to_json(file, &config)),
        false => print(&config),
    }
}

/// Goes on past a bad file, so that one run names them all.
fn check_several(files: &[PathBuf], as_json: bool) -> Result<()> {
    let mut agreement = Agreement::default();
    let mut warned = BTreeSet::new();
    let (mut rows, mut objects, mut refused) = (Vec::new(), Vec::new(), 0);
    for file in files {
        let (config, warnings) = match load(file) {
            Ok(loaded) => loaded,
            Err(error) => {
                output::error(error);
                refused += 1;
                continue;
            }
        };
        // The files of a plan share one key, and so would all have the same warning.
        for warning in warnings.into_iter().filter(|it| warned.insert(it.clone())) {
            output::warning(format!("{}: {warning}", file.display()));
        }
        match as_json {
            true => objects.push(to_json(file, &config)),
            false => rows.push(row(file, &config)),
        }
        agreement.add(file, &config);
    }
    let conflicts = agreement.conflicts();
    let shown = match as_json {
        true => output::json(&objects),
        false if rows.is_empty() => Ok(()),
        false => output::table("FILE\tSERVER\tADDRESSES\tLEFT\tRIGHT", rows),
    };
    conflicts.iter().for_each(output::error);
    let count = files.len();
    match (refused, conflicts.len()) {
        (0, 0) => shown,
        (0, _) => Err(usage(format!("the {count} files do not make one fabric"))),
        _ => Err(usage(format!(
            "{refused} of the {count} files cannot be used"
        ))),
    }
}

/// The configuration, and the warnings about it.
fn load(file: &Path) -> Result<(Config, Vec<String>), config::Error> {
    let config = Config::load(file)?;
    let mut warnings = Vec::new();
    for written in &config.key_files {
        let path = keys::find(written, file);
        match keys::read(&path) {
            Ok(key) => key.map(|_| ())?,
            Err(error) => warnings.push(format!(
                "the key {} was not checked: {error}",
                path.display()
            )),
        }
    }
    warnings.extend(announcement_warnings(&config));
    Ok((config, warnings))
}

/// The NIC on one side, its switch, and its port on that switch.
fn cable(config: &Config, port: Port) -> (String, String, u32) {
    let (switch, seat) = config.fabric().cable(config.identity, port);
    (
        config.interfaces[port.index()].to_string(),
        config.fabric().switch_name(switch),
        port_number(seat),
    )
}

fn addresses(config: &Config) -> String {
    let addresses = config.addressing.addresses(config.identity);
    Vec::from_iter(addresses.map(|it| it.to_string())).join(" ")
}

fn row(file: &Path, config: &Config) -> String {
    let (server, [left, right]) = (config.fabric().name(config.identity), &config.interfaces);
    let (file, addresses) = (file.display(), addresses(config));
    format!("{file}\t{server}\t{addresses}\t{left}\t{right}")
}

fn to_json(file: &Path, config: &Config) -> Value {
    let (fabric, members, server) = (config.fabric(), &config.members, config.identity);
    let port = |port| {
        let (interface, switch, switch_port) = cable(config, port);
        json!({ "interface": interface, "switch": switch, "switch_port": switch_port })
    };
    let unused = Port::BOTH
        .into_iter()
        .filter(|&it| !members.uses(server, it));
    json!({
        "file": file.to_string_lossy(),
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
    })
}

fn print(config: &Config) -> Result<()> {
    let (fabric, members, server) = (config.fabric(), &config.members, config.identity);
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
        format!("host\t{} {}", config.host_name, addresses(config)),
    ];
    rows.extend(Port::BOTH.map(|port| {
        let (interface, switch, switch_port) = cable(config, port);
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
fn announcement_warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    let announce = &config.announce;
    let policy = Policy::new(config.addressing, &announce.accept);
    for &prefix in &announce.prefixes {
        if let Err(reason) = policy.check(prefix) {
            let cause = reason.explanation();
            warnings.push(format!("{prefix} will not be announced: {cause}"));
        }
    }
    for &prefix in &announce.accept {
        if let Err(reason) = policy.check(prefix) {
            let cause = reason.explanation();
            warnings.push(format!(
                "{prefix} in announce.accept admits nothing: {cause}"
            ));
        }
    }
    if announce.accept.is_empty() && (announce.addresses || announce.table.is_some()) {
        warnings.push("nothing will be announced, since announce.accept is empty".into());
    }
    let accepts_everything = announce.accept.iter().any(|it| it.prefix_len() == 0);
    if accepts_everything && announce.table == Some(MAIN_TABLE) {
        warnings.push(
            "all of the main table will be announced, its default route and management network too: use another table, or announce.prefixes".into(),
        );
    }
    warnings
}
