//! The keys of the configuration file, and what they must hold.

mod loss;
mod members;
mod routes;

use std::fmt::Display;
use std::path::PathBuf;

use serde::Deserialize;
use tracing::Level;

use super::values::{self, OneOrMore, Parsed, Text};
use super::{Config, Flaw, Io, MAX_KEYS, MAX_WORKERS, locate};
use crate::topology::{Addressing, Fabric, NameError, SizeError};

/// serde_yaml holds the whole document in memory before it checks anything, and takes quadratic
/// time over nested brackets. A file with every list at its limit has three quarters of these.
const MAX_ITEMS: usize = 44_000;
const MAX_BRACKETS: usize = 4_000;
/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;

/// Declares a mapping whose keys may all be left out, and whose unknown keys are refused.
macro_rules! section {
    ($name:ident $expecting:literal { $($key:ident: $kind:ty),* }) => {
        #[derive(Default, Deserialize)]
        #[serde(deny_unknown_fields, expecting = $expecting)]
        struct $name { $($key: Option<$kind>),* }
    };
}

section!(File "keys such as `fabric: { n: 4, k: 3 }`" {
    fabric: Size, identity: Identity, interfaces: Interfaces, routing: Text, host: Host,
    routes: Vec<Entry>, announce: Announce, hello: Hello, loss: Loss, datapath: Datapath,
    auth: Auth, metrics: Metrics, control: Control, log: Log
});
section!(Size "{ n: 4, k: 3 }" {
    n: Text, k: Text, servers: Text, absent: Vec<Text>, ethertype: Text
});
section!(Identity "{ column: 1, row: \"010\" }" { column: Text, row: Text });
section!(Interfaces "{ left: eth0, right: eth1 }" { left: Text, right: Text });
section!(Host "{ name: dp0, ipv4: 10.77.0.0/16 }" { name: Text, ipv4: Text, ipv6: Text });
section!(Entry "{ prefix: 192.0.2.0/24, via: \"0:000\" }" { prefix: Text, via: OneOrMore });
section!(Announce "{ accept: [192.0.2.0/24], addresses: true }" {
    accept: Vec<Text>, prefixes: Vec<Text>, addresses: Text, table: Text
});
section!(Hello "{ interval: 100ms, misses: 3 }" { interval: Text, misses: Text });
section!(Loss "{ threshold: 1%, avoid: true }" {
    threshold: Text, clear_below: Text, clear_after: Text, avoid: Text
});
section!(Datapath "{ io: ring, workers: 1 }" {
    io: Text, workers: Text, offloads: Text, pin: Vec<Text>, queue: Text, kernel: Text
});
section!(Auth "{ key_files: [FILE] }" { key_files: Vec<Text>, accept_unsigned: Text });
section!(Metrics "{ listen: \"127.0.0.1:7477\" }" { listen: Text });
section!(Control "{ socket: PATH }" { socket: Text });
section!(Log "{ level: info, format: text }" { level: Text, format: Text });

pub fn interpret(text: &str) -> Result<Config, Flaw> {
    check_bulk(text)?;
    let file = serde_yaml::from_str::<Option<File>>(text);
    let file = file
        .map_err(|error| locate::explain(text, &error))?
        .unwrap_or_default();
    let reader = Reader(text);

    let size = file.fabric.unwrap_or_default();
    let fabric = reader.fabric(&size)?;
    let identity = file.identity.unwrap_or_default();
    let column = reader.require("identity.column", &identity.column, values::whole)?;
    let row = reader.require("identity.row", &identity.row, values::any::<String>)?;
    let identity = fabric
        .server_at(column, &row)
        .map_err(|error| match error {
            NameError::Column { .. } => reader.flaw("identity.column", error),
            _ => reader.flaw("identity.row", error),
        })?;
    let nics = file.interfaces.unwrap_or_default();
    let left = reader.require("interfaces.left", &nics.left, values::selector)?;
    let right = reader.require("interfaces.right", &nics.right, values::selector)?;
    if left == right {
        return Err(reader.flaw(
            "interfaces.right",
            format!("{right} is the left NIC too: a server needs two"),
        ));
    }

    let host = file.host.unwrap_or_default();
    let mut config = Config::new(reader.addressing(fabric, &host)?, identity, [left, right]);
    config.members = reader.members(&config, &size.servers, size.absent)?;
    reader.set(
        "fabric.ethertype",
        &size.ethertype,
        values::ethertype,
        &mut config.ethertype,
    )?;
    reader.set("routing", &file.routing, values::any, &mut config.routing)?;
    reader.set(
        "host.name",
        &host.name,
        values::device_name,
        &mut config.host_name,
    )?;
    if config
        .interfaces
        .contains(&super::Selector::Name(config.host_name.clone()))
    {
        return Err(reader.flaw(
            "host.name",
            "the daemon makes this device, so it cannot be one of the NICs",
        ));
    }
    config.routes = reader.routes(&file.routes.unwrap_or_default(), &config)?;
    config.announce = reader.announce(file.announce.unwrap_or_default(), config.addressing)?;
    let hello = file.hello.unwrap_or_default();
    reader.set(
        "hello.interval",
        &hello.interval,
        values::interval,
        &mut config.hello.interval,
    )?;
    reader.set(
        "hello.misses",
        &hello.misses,
        |text| values::number(text, 2..=100),
        &mut config.hello.misses,
    )?;
    config.loss = reader.loss(&file.loss.unwrap_or_default())?;
    reader.datapath(file.datapath.unwrap_or_default(), &mut config.datapath)?;

    let auth = file.auth.unwrap_or_default();
    config.key_files = reader.list("auth.key_files", auth.key_files, MAX_KEYS, |text| {
        if super::text::resembles_key(text) {
            return Err("this looks like a key itself: give the name of its file".into());
        }
        path(text, usize::MAX)
    })?;
    reader.set(
        "auth.accept_unsigned",
        &auth.accept_unsigned,
        values::switch,
        &mut config.accept_unsigned,
    )?;
    let listen = file.metrics.unwrap_or_default().listen;
    reader.set(
        "metrics.listen",
        &listen,
        |text| values::optional(text, values::listen),
        &mut config.metrics,
    )?;
    let socket = file.control.unwrap_or_default().socket;
    reader.set(
        "control.socket",
        &socket,
        |text| path(text, MAX_SOCKET_PATH),
        &mut config.socket,
    )?;
    let log = file.log.unwrap_or_default();
    let levels = [
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("info", Level::INFO),
        ("debug", Level::DEBUG),
    ];
    reader.set(
        "log.level",
        &log.level,
        |text| values::one_of(text, &levels),
        &mut config.log_level,
    )?;
    let formats = [("text", false), ("json", true)];
    reader.set(
        "log.format",
        &log.format,
        |text| values::one_of(text, &formats),
        &mut config.log_json,
    )?;
    Ok(config)
}

fn check_bulk(text: &str) -> Result<(), Flaw> {
    let (mut items, mut brackets) = (0, 0);
    // A line that starts with # is a comment, unless a quoted value ends on it.
    let content = |(_, line): &(usize, &str)| !line.starts_with('#') || line.contains(['"', '\'']);
    for (number, line) in (1..).zip(text.lines()).filter(content) {
        brackets += line.matches(['[', '{']).count();
        items += line.matches([',', ':', '-', '?']).count();
        if brackets > MAX_BRACKETS || items > MAX_ITEMS {
            return Err(Flaw::at(
                number,
                "it is nested more deeply, or has more items, than any configuration",
            ));
        }
    }
    Ok(())
}

fn path(text: &str, limit: usize) -> Parsed<PathBuf> {
    match text.len() {
        0 => Err("the path is empty".into()),
        length if length > limit => Err(format!(
            "the path is longer than the kernel's limit of {limit} bytes"
        )),
        _ => Ok(text.into()),
    }
}

/// Turns values into settings, and their faults into flaws with a line.
struct Reader<'a>(&'a str);

impl Reader<'_> {
    fn flaw(&self, key: &str, cause: impl Display) -> Flaw {
        Flaw {
            line: locate::line_of(self.0, key),
            cause: format!("{key}: {cause}"),
        }
    }

    fn parse<T>(
        &self,
        key: &str,
        text: &Text,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<T, Flaw> {
        values::legible(&text.0)
            .and_then(parse)
            .map_err(|cause| self.flaw(key, cause))
    }

    fn require<T>(
        &self,
        key: &str,
        text: &Option<Text>,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<T, Flaw> {
        let example = match key.split(['.', '[']).next() {
            Some("fabric") => "fabric: { n: 4, k: 3 }",
            Some("identity") => "identity: { column: 1, row: \"010\" }",
            Some("interfaces") => "interfaces: { left: eth0, right: eth1 }",
            _ => "{ prefix: 192.0.2.0/24, via: \"0:000\" }",
        };
        let missing = || self.flaw(key, format!("this key is required, as in {example}"));
        self.parse(key, text.as_ref().ok_or_else(missing)?, parse)
    }

    fn set<T>(
        &self,
        key: &str,
        text: &Option<Text>,
        parse: impl Fn(&str) -> Parsed<T>,
        setting: &mut T,
    ) -> Result<(), Flaw> {
        if let Some(text) = text {
            *setting = self.parse(key, text, parse)?;
        }
        Ok(())
    }

    fn list<T>(
        &self,
        key: &str,
        items: Option<Vec<Text>>,
        limit: usize,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Vec<T>, Flaw> {
        let items = items.unwrap_or_default();
        self.check_count(key, items.len(), limit)?;
        let parse = |(index, text)| self.parse(&format!("{key}[{index}]"), text, &parse);
        items.iter().enumerate().map(parse).collect()
    }

    fn check_count(&self, key: &str, count: usize, limit: usize) -> Result<(), Flaw> {
        if count > limit {
            return Err(self.flaw(
                key,
                format!("{count} entries are over the limit of {limit}"),
            ));
        }
        Ok(())
    }

    fn fabric(&self, size: &Size) -> Result<Fabric, Flaw> {
        let n = self.require("fabric.n", &size.n, values::whole)?;
        let k = self.require("fabric.k", &size.k, values::whole)?;
        Fabric::new(n, k).map_err(|error| match error {
            SizeError::Ports(_) => self.flaw("fabric.n", error),
            _ => self.flaw("fabric.k", error),
        })
    }

    fn addressing(&self, fabric: Fabric, host: &Host) -> Result<Addressing, Flaw> {
        let (mut ipv4, mut ipv6) = (
            Some(Addressing::DEFAULT_IPV4),
            Some(Addressing::DEFAULT_IPV6),
        );
        let parse =
            |text: &str| values::optional(text, |text| values::prefix(text, "10.77.0.0/16"));
        self.set("host.ipv4", &host.ipv4, parse, &mut ipv4)?;
        let parse = |text: &str| values::optional(text, |text| values::prefix(text, "fd77::/64"));
        self.set("host.ipv6", &host.ipv6, parse, &mut ipv6)?;
        Addressing::new(fabric, ipv4, None).map_err(|error| {
            let mut flaw = self.flaw("host.ipv4", error);
            flaw.line = flaw.line.or_else(|| locate::line_of(self.0, "fabric"));
            flaw
        })?;
        Addressing::new(fabric, ipv4, ipv6).map_err(|error| self.flaw("host.ipv6", error))
    }

    fn datapath(&self, keys: Datapath, datapath: &mut super::Datapath) -> Result<(), Flaw> {
        let backends = [("ring", Io::Ring), ("pnet", Io::Pnet)];
        self.set(
            "datapath.io",
            &keys.io,
            |text| values::one_of(text, &backends),
            &mut datapath.io,
        )?;
        self.set(
            "datapath.workers",
            &keys.workers,
            |text| values::number(text, 1..=MAX_WORKERS),
            &mut datapath.workers,
        )?;
        self.set(
            "datapath.offloads",
            &keys.offloads,
            |text| values::switch(text).map(Some),
            &mut datapath.offloads,
        )?;
        self.set(
            "datapath.queue",
            &keys.queue,
            |text| values::number(text, 64..=16384),
            &mut datapath.queue,
        )?;
        self.set(
            "datapath.kernel",
            &keys.kernel,
            values::kernel,
            &mut datapath.kernel,
        )?;
        datapath.pin = self.list("datapath.pin", keys.pin, MAX_WORKERS, |text| {
            values::number(text, 0..=1023)
        })?;
        if ![0, datapath.workers].contains(&datapath.pin.len()) {
            let cause = format!("give one CPU for each of the {} workers", datapath.workers);
            return Err(self.flaw("datapath.pin", cause));
        }
        Ok(())
    }
}
