//! `check`: loads configuration files as the daemon does, and shows how they were understood.
//!
//! `consistency.rs` compares several files with each other.

mod consistency;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use consistency::ConsistencyCheck;
use dpillar_config as config;
use dpillar_config::{Config, key_files};
use dpillar_protocol::PrefixPolicy;
use dpillar_sys::netlink::MAIN_TABLE;
use dpillar_topology::Port;
use ipnet::IpNet;
use itertools::Itertools;
use serde_json::{Value, json};

use super::error::usage;
use super::output;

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
    if as_json {
        output::json(&to_json(file, &config))
    } else {
        print(&config)
    }
}

/// Checks each file, and then that they make one fabric. It continues past a bad file, so that one
/// run reports them all.
fn check_several(files: &[PathBuf], as_json: bool) -> Result<()> {
    let mut consistency = ConsistencyCheck::default();
    let mut warned = BTreeSet::new();
    let mut rows = Vec::new();
    let mut objects = Vec::new();
    let mut refused = 0;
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
        for warning in warnings {
            if warned.insert(warning.clone()) {
                output::warning(format!("{}: {warning}", file.display()));
            }
        }
        if as_json {
            objects.push(to_json(file, &config));
        } else {
            rows.push(row(file, &config));
        }
        consistency.add(file, &config);
    }
    let conflicts = consistency.conflicts();
    let printed = if as_json {
        output::json(&objects)
    } else if rows.is_empty() {
        Ok(())
    } else {
        output::table("FILE\tSERVER\tADDRESSES\tLEFT\tRIGHT", rows)
    };
    conflicts.iter().for_each(output::error);
    let count = files.len();
    match (refused, conflicts.len()) {
        (0, 0) => printed,
        (0, _) => Err(usage(format!("the {count} files do not make one fabric"))),
        _ => Err(usage(format!(
            "{refused} of the {count} files cannot be used"
        ))),
    }
}

/// Loads a configuration and checks its key files. Returns it with any warnings about it.
fn load(file: &Path) -> Result<(Config, Vec<String>), config::Error> {
    let config = Config::load(file)?;
    let mut warnings = Vec::new();
    for written in &config.key_files {
        let path = key_files::find(written, file);
        match key_files::read(&path) {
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

/// The name of the switch that one of the server's ports is cabled to, and the port's number there.
fn far_end(config: &Config, port: Port) -> (String, u32) {
    let (switch, seat) = config.fabric().cable(config.identity, port);
    (
        config.fabric().switch_name(switch),
        config.fabric().port_number(switch, seat),
    )
}

fn addresses(config: &Config) -> String {
    config.addressing.addresses(config.identity).join(" ")
}

/// One file's row in the table of several.
fn row(file: &Path, config: &Config) -> String {
    let server = config.fabric().name(config.identity);
    let [left, right] = &config.interfaces;
    let file = file.display();
    let addresses = addresses(config);
    format!("{file}\t{server}\t{addresses}\t{left}\t{right}")
}

fn to_json(file: &Path, config: &Config) -> Value {
    let fabric = config.fabric();
    let members = &config.members;
    let server = config.identity;
    let port = |port| {
        let (switch, switch_port) = far_end(config, port);
        let interface = config.interfaces[port].to_string();
        json!({ "interface": interface, "switch": switch, "switch_port": switch_port })
    };
    let unused = Port::BOTH
        .into_iter()
        .filter(|&port| !config.has_joined && !members.needs_cable(server, port));
    json!({
        "file": file.to_string_lossy(),
        "server": fabric.name(server),
        "column": fabric.column(server),
        "row": fabric.row_name(server),
        "index": server.0,
        "fabric": fabric.to_string(),
        "open": fabric.is_open(),
        "n": fabric.n(),
        "k": fabric.k(),
        "servers": (!config.has_joined).then(|| members.count()),
        "absent": members.absent().iter().map(|&retired| fabric.name(retired)).collect::<Vec<_>>(),
        "ipv4": config.addressing.ipv4(server),
        "ipv6": config.addressing.ipv6(server),
        "config_digest": config.digest(),
        "routing": config.routing.as_str(),
        "left": port(Port::Left),
        "right": port(Port::Right),
        "unused_ports": Vec::from_iter(unused),
    })
}

/// Prints the server's identity and cabling, and every other setting that is not at its default.
fn print(config: &Config) -> Result<()> {
    let fabric = config.fabric();
    let members = &config.members;
    let server = config.identity;
    let servers = match config.has_joined {
        true => "the servers that have joined".into(),
        false => output::count(members.count() as usize, "server"),
    };
    let mut rows = vec![
        format!(
            "server\t{} (column {}, row {}, index {})",
            output::bold(fabric.name(server)),
            fabric.column(server),
            fabric.row_name(server),
            server.0
        ),
        format!("fabric\t{fabric}, {servers}, routing {}", config.routing),
        format!("host\t{} {}", config.host_device, addresses(config)),
    ];
    rows.extend(Port::BOTH.map(|port| {
        let (switch, switch_port) = far_end(config, port);
        let interface = config.interfaces[port].to_string();
        if config.has_joined || members.needs_cable(server, port) {
            format!("{port}\t{interface}, to {switch} port {switch_port}")
        } else {
            format!("{port}\t{interface}, unused until {switch} has another server")
        }
    }));
    let defaults = Config::new(config.addressing, server, config.interfaces.clone()).settings();
    for setting @ (key, value) in &config.settings() {
        let is_shown_above = ["routing", "host.name", "fabric.servers"].contains(key);
        if !is_shown_above && !defaults.contains(setting) {
            rows.push(format!("{key}\t{value}"));
        }
    }
    output::table("", rows)
}

/// Warns of settings under `announce` that the daemon accepts, but that are probably mistakes.
fn announcement_warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    let announce = &config.announce;
    let policy = PrefixPolicy::new(config.addressing, &announce.accept);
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
    let is_alone = |default: &&IpNet| {
        let mut others = announce.accept.iter().filter(|other| other != default);
        !others.any(|other| default.contains(other))
    };
    let mut defaults = announce.accept.iter().filter(|it| it.prefix_len() == 0);
    if defaults.any(|default| is_alone(&default)) && announce.table == Some(MAIN_TABLE) {
        warnings.push(
            "all of the main table but its management network will be announced, so its default route makes this server a gateway: add the prefixes that you mean to announce.accept".into(),
        );
    }
    warnings
}
