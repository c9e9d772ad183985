//! Writes a configuration back as YAML, lists its settings, and computes its digest.

use std::fmt::Display;

use dpillar_topology::{Addressing, Fabric};
use dpillar_wire::control::LossRate;

use super::{Config, ParseError, StaticRoute};

/// The keys that have no default.
const REQUIRED_KEYS: [&str; 6] = [
    "fabric.n",
    "fabric.k",
    "identity.column",
    "identity.row",
    "interfaces.left",
    "interfaces.right",
];

impl Config {
    /// YAML that loads as this configuration, with one line for each section. Keys at their
    /// defaults are left out.
    pub fn to_yaml(&self) -> String {
        let defaults = self.default_settings();
        let mut settings = self.settings();
        settings.retain(|setting| match setting {
            // `defaults` has this configuration's own prefixes, so it cannot judge these two.
            ("host.ipv4", value) => *value != quote(Addressing::DEFAULT_IPV4),
            ("host.ipv6", value) => *value != quote(Addressing::DEFAULT_IPV6),
            (key, _) => REQUIRED_KEYS.contains(key) || !defaults.contains(setting),
        });
        yaml(&settings)
    }

    /// Validates a list of settings like that of [`Config::settings`].
    pub fn from_settings(settings: &[(&str, String)]) -> Result<Self, ParseError> {
        Self::parse(yaml(settings).as_bytes())
    }

    /// A short hash of the settings. Two files that mean the same have the same digest, however
    /// each is written.
    pub fn digest(&self) -> String {
        blake3::hash(self.to_yaml().as_bytes()).to_hex()[..16].into()
    }

    /// The settings of a configuration with the same shape, prefixes, identity and NICs, and with
    /// every other key at its default.
    pub fn default_settings(&self) -> Vec<(&'static str, String)> {
        Self::new(self.addressing, self.identity, self.interfaces.clone()).settings()
    }

    /// Every key with its value as YAML, in the order of the manual.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        let fabric = self.fabric();
        let Self {
            datapath, announce, ..
        } = self;
        let route = |route| static_route(fabric, route);
        let absent = self.members.absent().iter();
        vec![
            ("fabric.n", fabric.n().to_string()),
            ("fabric.k", fabric.k().to_string()),
            ("fabric.servers", self.members.filled().to_string()),
            (
                "fabric.absent",
                list(absent.map(|&server| quote(fabric.name(server)))),
            ),
            ("fabric.ethertype", format!("{:#06X}", self.ethertype)),
            ("identity.column", fabric.column(self.identity).to_string()),
            ("identity.row", quote(fabric.row_name(self.identity))),
            ("interfaces.left", quote(&self.interfaces[0])),
            ("interfaces.right", quote(&self.interfaces[1])),
            ("routing", self.routing.to_string()),
            ("host.name", quote(&self.host_device)),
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
                announce.table.map_or("none".into(), |id| id.to_string()),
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

fn yaml(settings: &[(&str, String)]) -> String {
    settings
        .chunk_by(|(a, _), (b, _)| section_of(a) == section_of(b))
        .map(section_line)
        .collect()
}

/// The section of a key: `host` for `host.name`, and `routing` for `routing`.
fn section_of(key: &str) -> &str {
    key.split('.').next().unwrap_or(key)
}

/// Writes the settings of one section, of which there is at least one, as a line of YAML.
fn section_line(settings: &[(&str, String)]) -> String {
    let (first_key, first_value) = &settings[0];
    let Some((section, _)) = first_key.split_once('.') else {
        return format!("{first_key}: {first_value}\n");
    };
    let pairs: Vec<_> = settings
        .iter()
        .filter_map(|(key, value)| {
            let (_, name) = key.split_once('.')?;
            Some(format!("{name}: {value}"))
        })
        .collect();
    format!("{section}: {{ {} }}\n", pairs.join(", "))
}

/// Writes one item of `routes`. A single holder is not written as a list, which the first release
/// cannot read.
fn static_route(fabric: Fabric, route: &StaticRoute) -> String {
    let via = match route.via[..] {
        [only] => quote(fabric.name(only)),
        _ => list(route.via.iter().map(|&holder| quote(fabric.name(holder)))),
    };
    format!("{{ prefix: {}, via: {via} }}", quote(route.prefix))
}

/// Quotes text as JSON does, which is valid YAML whatever the text holds.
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
