//! Turns the text of a configuration file into a validated [`Config`], one section at a time.
//!
//! `sections.rs` declares the keys, and `reader.rs` has the helpers that parse one. [`parse`] calls
//! a step for each section. The short steps are here, and the longer ones in `fabric.rs` (`fabric`,
//! `identity`, `interfaces` and `host`), `routes.rs` (`routes` and `announce`) and `loss.rs`.

mod fabric;
mod loss;
mod reader;
mod routes;
mod sections;

use std::ops::RangeInclusive;
use std::path::PathBuf;

use reader::ConfigReader;
use sections::{
    AuthSection, ConfigFile, ControlSection, DatapathSection, HelloSection, LogSection,
    MetricsSection,
};
use tracing::Level;

use super::values::{self, Parsed, Text};
use super::{Config, IoBackend, MAX_KEYS, MAX_WORKERS, ParseError, explain, size, text};

/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;
/// The values that `hello.misses` may have.
const HELLO_MISSES: RangeInclusive<u32> = 2..=100;
/// The values that `datapath.queue` may have.
const QUEUE_FRAMES: RangeInclusive<usize> = 64..=16384;
/// The CPUs that a `cpu_set_t` can name.
const CPUS: RangeInclusive<usize> = 0..=1023;

/// Parses and validates a decoded file. The first error is returned, in the order of these steps.
pub fn parse(source: &str) -> Result<Config, ParseError> {
    size::check_written(source)?;
    let file = serde_yaml::from_str::<Option<ConfigFile>>(source)
        .map_err(|error| explain::yaml_error(source, &error))?
        .unwrap_or_default();
    let reader = ConfigReader { source };
    let fabric_keys = file.fabric.unwrap_or_default();
    let host_keys = file.host.unwrap_or_default();

    // These four make a configuration with every other key at its default.
    let fabric = reader.shape(&fabric_keys)?;
    let identity = reader.identity(file.identity.unwrap_or_default(), fabric)?;
    let interfaces = reader.interfaces(file.interfaces.unwrap_or_default())?;
    let addressing = reader.addressing(&host_keys, fabric)?;
    let mut config = Config::new(addressing, identity, interfaces);

    reader.members(&fabric_keys, &mut config)?;
    reader.ethertype(&fabric_keys, &mut config)?;
    reader.routing(file.routing, &mut config)?;
    reader.host_device(&host_keys, &mut config)?;
    reader.routes(file.routes.unwrap_or_default(), &mut config)?;
    reader.announce(file.announce.unwrap_or_default(), &mut config)?;
    reader.hello(file.hello.unwrap_or_default(), &mut config)?;
    reader.loss(file.loss.unwrap_or_default(), &mut config)?;
    reader.datapath(file.datapath.unwrap_or_default(), &mut config)?;
    reader.auth(file.auth.unwrap_or_default(), &mut config)?;
    reader.metrics(file.metrics.unwrap_or_default(), &mut config)?;
    reader.control(file.control.unwrap_or_default(), &mut config)?;
    reader.log(file.log.unwrap_or_default(), &mut config)?;
    Ok(config)
}

impl ConfigReader<'_> {
    fn routing(&self, value: Option<Text>, config: &mut Config) -> Result<(), ParseError> {
        self.set("routing", &value, values::from_str, &mut config.routing)
    }

    fn hello(&self, keys: HelloSection, config: &mut Config) -> Result<(), ParseError> {
        let hello = &mut config.hello;
        self.set(
            "hello.interval",
            &keys.interval,
            values::hello_interval,
            &mut hello.interval,
        )?;
        let misses = |text: &str| values::number(text, HELLO_MISSES);
        self.set("hello.misses", &keys.misses, misses, &mut hello.misses)
    }

    fn datapath(&self, keys: DatapathSection, config: &mut Config) -> Result<(), ParseError> {
        let datapath = &mut config.datapath;
        let io = |text: &str| {
            values::one_of(
                text,
                &[("ring", IoBackend::Ring), ("pnet", IoBackend::Pnet)],
            )
        };
        self.set("datapath.io", &keys.io, io, &mut datapath.io)?;
        let workers = |text: &str| values::number(text, 1..=MAX_WORKERS);
        self.set(
            "datapath.workers",
            &keys.workers,
            workers,
            &mut datapath.workers,
        )?;
        let offloads = |text: &str| values::boolean(text).map(Some);
        self.set(
            "datapath.offloads",
            &keys.offloads,
            offloads,
            &mut datapath.offloads,
        )?;
        let queue = |text: &str| values::number(text, QUEUE_FRAMES);
        self.set("datapath.queue", &keys.queue, queue, &mut datapath.queue)?;
        self.set(
            "datapath.kernel",
            &keys.kernel,
            values::kernel,
            &mut datapath.kernel,
        )?;
        let cpu = |text: &str| values::number(text, CPUS);
        datapath.pin = self.list("datapath.pin", &keys.pin, MAX_WORKERS, cpu)?;
        if !datapath.pin.is_empty() && datapath.pin.len() != datapath.workers {
            let cause = format!("give one CPU for each of the {} workers", datapath.workers);
            return Err(self.error("datapath.pin", cause));
        }
        Ok(())
    }

    fn auth(&self, keys: AuthSection, config: &mut Config) -> Result<(), ParseError> {
        config.key_files = self.list("auth.key_files", &keys.key_files, MAX_KEYS, key_file)?;
        self.set(
            "auth.accept_unsigned",
            &keys.accept_unsigned,
            values::boolean,
            &mut config.accept_unsigned,
        )
    }

    fn metrics(&self, keys: MetricsSection, config: &mut Config) -> Result<(), ParseError> {
        let listen = |text: &str| values::or_off(text, values::listen_address);
        self.set("metrics.listen", &keys.listen, listen, &mut config.metrics)
    }

    fn control(&self, keys: ControlSection, config: &mut Config) -> Result<(), ParseError> {
        let socket = |text: &str| path(text, MAX_SOCKET_PATH);
        self.set("control.socket", &keys.socket, socket, &mut config.socket)
    }

    fn log(&self, keys: LogSection, config: &mut Config) -> Result<(), ParseError> {
        let levels = [
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("info", Level::INFO),
            ("debug", Level::DEBUG),
        ];
        let level = |text: &str| values::one_of(text, &levels);
        self.set("log.level", &keys.level, level, &mut config.log_level)?;
        let is_json = |text: &str| values::one_of(text, &[("text", false), ("json", true)]);
        self.set("log.format", &keys.format, is_json, &mut config.log_json)
    }
}

/// Parses the path of a key file, and refuses a key that was pasted in its place.
fn key_file(value: &str) -> Parsed<PathBuf> {
    if text::resembles_key(value) {
        return Err("this looks like a key itself: give the name of its file".into());
    }
    path(value, usize::MAX)
}

/// Parses a path of at most `limit` bytes.
fn path(text: &str, limit: usize) -> Parsed<PathBuf> {
    match text.len() {
        0 => Err("the path is empty".into()),
        length if length > limit => Err(format!(
            "the path is longer than the kernel's limit of {limit} bytes"
        )),
        _ => Ok(text.into()),
    }
}
