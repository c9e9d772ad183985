//! The sections about the daemon itself: `datapath`, `auth`, `metrics`, `control`, `state` and `log`.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use tracing::Level;

use super::key::{Key, LIVE, key};
use super::kind::{Kind, boolean, choice, list, number, quote, scalar, text};
use crate::config::{Config, IoBackend, KernelMode};
use crate::error::resembles_key;
use crate::values::{self, Parsed};

pub const DEFAULT_SOCKET: &str = "/run/dpillar/dpillar.sock";
pub const DEFAULT_STATE_DIRECTORY: &str = "/var/lib/dpillar";
pub const DEFAULT_METRICS_PORT: u16 = 7477;
pub const MAX_WORKERS: usize = 32;
/// The CPUs that a `cpu_set_t` can name.
const CPUS: RangeInclusive<usize> = 0..=1023;
/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;
const LEVELS: &[(&str, Level)] = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
];

pub fn keys() -> Vec<Key> {
    vec![
        key!(
            datapath.io = IoBackend::Ring,
            choice(&[("ring", IoBackend::Ring), ("pnet", IoBackend::Pnet)])
        )
        .doc(
            "How the daemon reads and sends frames: `ring` uses a memory-mapped ring, and `pnet`, \
             which is slower, moves one frame at a time.",
        ),
        key!(datapath.fold = true, boolean()).doc(
            "Whether to [fold frames](../guide/data-path.md#folded-frames), so that the NICs' \
             offloads work on them. With `false`, this server sends and asks for the 18-byte \
             header only.",
        ),
        key!(datapath.workers = None, number(1..=MAX_WORKERS).or_auto()).doc(
            "The number of forwarding threads: {bounds}. `auto` is half of the CPUs that the \
             daemon may use, and 8 at most. It is 1 on veth pairs, where daemons share a \
             machine, and one for each CPU in `datapath.pin` if that is set.",
        ),
        key!(datapath.offloads = None, boolean().or_automatic())
            .default_in_words("on for `ring`")
            .doc(
                "Whether `dp0` passes up to 64 KiB at a time, and leaves segmentation and \
                 checksums to the NICs.",
            ),
        key!(datapath.pin = Vec::new(), list(MAX_WORKERS, number(CPUS)))
            .check(pins_all_or_none)
            .doc("The CPUs to pin the workers to: one for each worker, or none."),
        key!(datapath.queue = 1024, number(64..=16384))
            .doc("The length of each worker's egress queue for each NIC: {bounds} frames."),
        key!(
            datapath.kernel = KernelMode::Off,
            scalar(values::kernel, KernelMode::to_string)
        )
        .doc(
            "With `tc` or `xdp`, eBPF programs forward ordinary packets \
             [in the kernel](../guide/data-path.md). The other `datapath` keys then apply only to \
             the packets that the daemon still handles.",
        ),
        key!(
            "auth.key_files",
            key_files = Vec::new(),
            list(crate::key_files::MAX_KEYS, path(key_file))
        )
        .reload(LIVE)
        .doc(
            "The key files from `dpillar keygen`: {bounds}. A relative path starts from this \
             file's directory. The daemon signs control frames with the first key, and accepts any \
             of them: see [Keys](../guide/keys.md).",
        ),
        key!("auth.accept_unsigned", accept_unsigned = false, boolean())
            .reload(LIVE)
            .doc(
                "Whether to accept unsigned control frames, so that any host on a switch can join \
                 the fabric. It must be `true` if `auth.key_files` is empty. Use it too while you \
                 [add a key to a running fabric](../guide/keys.md#change-keys-without-loss).",
            ),
        key!(
            "metrics.listen",
            metrics = Some(([127, 0, 0, 1], DEFAULT_METRICS_PORT).into()),
            text(values::listen_address).or_off("off")
        )
        .doc(
            "The address and port that serve [metrics](metrics.md). It may be this server's fabric \
             address. With `off`, the daemon serves none, and stops timing packets.",
        ),
        key!(
            "control.socket",
            socket = DEFAULT_SOCKET.into(),
            path(socket)
        )
        .doc(
            "The socket through which commands such as `dpillar status` reach the daemon. If you \
             change it, give them `--socket` or set `DPILLAR_SOCKET`.",
        ),
        key!(
            "state.dir",
            state_directory = DEFAULT_STATE_DIRECTORY.into(),
            path(|_| Ok(()))
        )
        .doc(
            "Where the daemon [keeps](host.md#what-the-daemon-stores) who has joined or been \
             retired. It writes nothing until some server has.",
        ),
        key!("log.level", log_level = Level::INFO, choice(LEVELS))
            .reload(LIVE)
            .doc("One of {bounds}."),
        key!(
            "log.format",
            log_json = false,
            choice(&[("text", false), ("json", true)])
        )
        .doc("`text`, or `json` for one object on each line. The log goes to stderr."),
    ]
}

fn pins_all_or_none(config: &Config) -> Parsed<()> {
    let (pin, workers) = (&config.datapath.pin, config.datapath.worker_count(1));
    if !pin.is_empty() && pin.len() != workers {
        return Err(format!("give one CPU for each of the {workers} workers"));
    }
    Ok(())
}

/// Refuses a key that was pasted in place of its file's path.
fn key_file(path: &str) -> Parsed<()> {
    if resembles_key(path) {
        return Err("this looks like a key itself: give the name of its file".into());
    }
    Ok(())
}

fn socket(path: &str) -> Parsed<()> {
    if path.len() > MAX_SOCKET_PATH {
        return Err(format!(
            "the path is longer than the kernel's limit of {MAX_SOCKET_PATH} bytes"
        ));
    }
    Ok(())
}

/// A path that is not empty, and passes `check`.
fn path(check: fn(&str) -> Parsed<()>) -> Kind<PathBuf> {
    let parse = move |text: &str| match text {
        "" => Err("the path is empty".into()),
        _ => check(text).map(|()| text.into()),
    };
    scalar(parse, |path: &PathBuf| quote(path.display()))
}
