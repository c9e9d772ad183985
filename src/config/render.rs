//! Writes a configuration as the file that a person would.

use std::fmt::Display;

use super::Config;
use crate::topology::Addressing;
use crate::wire::control::LossRate;

impl Config {
    /// YAML that loads as this configuration. Keys at their defaults are left out.
    pub fn to_yaml(&self) -> String {
        let usual = Self::new(self.addressing, self.identity, self.interfaces.clone());
        let mut settings = self.settings();
        let required = [
            "fabric.n",
            "fabric.k",
            "identity.column",
            "identity.row",
            "interfaces.left",
            "interfaces.right",
        ];
        let prefixes = [
            ("host.ipv4", quote(Addressing::DEFAULT_IPV4)),
            ("host.ipv6", quote(Addressing::DEFAULT_IPV6)),
        ];
        let defaults = usual.settings();
        settings.retain(|setting| match setting.0 {
            "host.ipv4" | "host.ipv6" => !prefixes.contains(setting),
            key => required.contains(&key) || !defaults.contains(setting),
        });
        let section = |key: &'static str| key.split('.').next().unwrap_or(key);
        let line = |group: &[(&'static str, String)]| {
            let inner = |(key, value): &(&str, String)| {
                Some(format!("{}: {value}", key.split_once('.')?.1))
            };
            match group.iter().map(inner).collect::<Option<Vec<_>>>() {
                Some(pairs) => format!("{}: {{ {} }}\n", section(group[0].0), pairs.join(", ")),
                None => format!("{}: {}\n", group[0].0, group[0].1),
            }
        };
        settings
            .chunk_by(|a, b| section(a.0) == section(b.0))
            .map(line)
            .collect()
    }

    /// The same for two files if they mean the same, however each is written.
    pub fn digest(&self) -> String {
        blake3::hash(self.to_yaml().as_bytes()).to_hex()[..16].into()
    }

    /// Every key with its value as YAML, in the order of the manual.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        let (fabric, datapath, announce) = (self.fabric(), &self.datapath, &self.announce);
        let route = |route: &super::StaticRoute| {
            let via = match route.via[..] {
                [only] => quote(fabric.name(only)),
                _ => list(route.via.iter().map(|&it| quote(fabric.name(it)))),
            };
            format!("{{ prefix: {}, via: {via} }}", quote(route.prefix))
        };
        let absent = self.members.absent().iter();
        vec![
            ("fabric.n", fabric.n().to_string()),
            ("fabric.k", fabric.k().to_string()),
            ("fabric.servers", self.members.filled().to_string()),
            (
                "fabric.absent",
                list(absent.map(|&it| quote(fabric.name(it)))),
            ),
            ("fabric.ethertype", format!("{:#06X}", self.ethertype)),
            ("identity.column", fabric.column(self.identity).to_string()),
            ("identity.row", quote(fabric.row_name(self.identity))),
            ("interfaces.left", quote(&self.interfaces[0])),
            ("interfaces.right", quote(&self.interfaces[1])),
            ("routing", self.routing.to_string()),
            ("host.name", quote(&self.host_name)),
            ("host.ipv4", or_off(self.addressing.ipv4_prefix())),
            ("host.ipv6", or_off(self.addressing.ipv6_prefix())),
            ("routes", list(self.routes.iter().map(route))),
            ("announce.accept", list(announce.accept.iter().map(quote))),
            (
                "announce.prefixes",
                list(announce.prefixes.iter().map(quote)),
            ),
            ("announce.addresses", announce.addresses.to_string()),
            (
                "announce.table",
                announce.table.map_or("none".into(), |it| it.to_string()),
            ),
            (
                "hello.interval",
                humantime::format_duration(self.hello.interval).to_string(),
            ),
            ("hello.misses", self.hello.misses.to_string()),
            (
                "loss.threshold",
                self.loss.threshold.map_or("off".into(), percentage),
            ),
            (
                "loss.clear_below",
                self.loss.clear_below.map_or("null".into(), percentage),
            ),
            (
                "loss.clear_after",
                humantime::format_duration(self.loss.clear_after).to_string(),
            ),
            ("loss.avoid", self.loss.avoid.to_string()),
            ("datapath.io", datapath.io.to_string()),
            ("datapath.workers", datapath.workers.to_string()),
            (
                "datapath.offloads",
                datapath.offloads.map_or("null".into(), |on| on.to_string()),
            ),
            (
                "datapath.pin",
                list(datapath.pin.iter().map(usize::to_string)),
            ),
            ("datapath.queue", datapath.queue.to_string()),
            ("datapath.kernel", datapath.kernel.to_string()),
            (
                "auth.key_files",
                list(self.key_files.iter().map(|path| quote(path.display()))),
            ),
            ("auth.accept_unsigned", self.accept_unsigned.to_string()),
            ("metrics.listen", or_off(self.metrics)),
            ("control.socket", quote(self.socket.display())),
            ("log.level", self.log_level.as_str().to_lowercase()),
            (
                "log.format",
                if self.log_json { "json" } else { "text" }.into(),
            ),
        ]
    }
}

/// A JSON string is a YAML string too, whatever text it holds.
fn quote(text: impl Display) -> String {
    serde_json::Value::from(text.to_string()).to_string()
}

fn percentage(rate: LossRate) -> String {
    format!("{}%", rate.percent())
}

fn or_off(value: Option<impl Display>) -> String {
    value.map_or("off".into(), quote)
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}
