//! The steps of starting a lab, which `up`, `demo`, `experiment` and `resize` share.

use std::time::Instant;

use anyhow::{Context, Result};
use dpillar_config::{Config, DEFAULT_METRICS_PORT, KernelMode};
use dpillar_lab::lab_directory::{self, LabDirectory};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, MAX_SERVERS};
use dpillar_topology::{Addressing, Fabric, Membership};
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};

use crate::cli::error::usage;
use crate::cli::output;

/// Builds a lab, applies `edit` to every server's configuration, starts the daemons and waits until
/// they are healthy.
///
/// The lab ends when the returned value is dropped, or on Ctrl-C. This process must have a single
/// thread, since it may enter a user namespace.
pub fn start(
    name: &str,
    members: Membership,
    cables: CableSettings,
    edit: impl Fn(&mut Config),
) -> Result<Lab> {
    check_size(&members)?;
    let count = members.count();
    let lab_directory = LabDirectory::named(name)?;
    lab_directory::gain_privileges()?;
    // These are blocked before the lab exists, so that one which comes early waits for its handler.
    let stop_signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    stop_signals.thread_block()?;
    output::remark(format!(
        "Wiring {count} servers to {} switches...",
        members.switches().len()
    ));
    let lab = Lab::build(&std::env::current_exe()?, lab_directory, members, cables)?;
    take_down_on_signal(&lab, stop_signals);
    configure_all(&lab, edit)?;
    output::remark(format!("Starting {count} daemons..."));
    lab.start(lab.members.servers())?;
    wait_healthy(&lab).map(|()| lab)
}

/// Starts a whole fabric under a name of its own, for a command that takes it down again.
pub fn temporary(purpose: &str, fabric: Fabric, edit: impl Fn(&mut Config)) -> Result<Lab> {
    let name = format!("{purpose}-{}", std::process::id());
    start(
        &name,
        Membership::whole(fabric),
        CableSettings::default(),
        edit,
    )
}

/// Starts a thread that waits for one of these blocked signals, takes the lab down, and exits with
/// the status that a shell gives for that signal.
fn take_down_on_signal(lab: &Lab, signals: SigSet) {
    let supervisor = lab.supervisor_handle();
    std::thread::spawn(move || {
        if let (Ok(signal), Some(supervisor)) = (signals.wait(), supervisor) {
            supervisor.take_down(|| std::process::exit(128 + signal as i32))
        }
    });
}

/// Applies `edit` to every server's configuration, and prepares the switches for XDP if it is used.
fn configure_all(lab: &Lab, edit: impl Fn(&mut Config)) -> Result<()> {
    let first = lab
        .members
        .servers()
        .next()
        .context("a lab has no server")?;
    // An error removes the lab and its files, so the message leaves out the file's name.
    let check = || -> Result<Config> {
        let text = std::fs::read(lab.file(first, "yaml"))?;
        Config::parse(&text).map_err(|error| usage(error.cause))
    };
    check()?;
    for server in lab.members.servers() {
        lab.configure(server, &edit)?;
    }
    if check()?.datapath.kernel == KernelMode::Xdp {
        lab.accept_xdp()?;
    }
    Ok(())
}

/// Checks that a lab can run this many servers, and has addresses for them.
pub fn check_size(members: &Membership) -> Result<()> {
    let fabric = members.fabric();
    let count = members.count();
    if count > MAX_SERVERS {
        return Err(usage(format!(
            "{fabric} has {count} servers, and a lab runs {MAX_SERVERS} at most: lower n or k, or --servers, or use `dpillar analyze`"
        )));
    }
    if Addressing::with_defaults(fabric).ipv4_prefix().is_none() {
        return Err(usage(format!(
            "the addresses of {fabric} do not fit in a lab's {}: lower n or k",
            Addressing::DEFAULT_IPV4
        )));
    }
    Ok(())
}

/// [`Lab::wait_healthy`] with a progress bar.
pub fn wait_healthy(lab: &Lab) -> Result<()> {
    let bar = progress_bar(lab.members.count(), "healthy")?;
    let waited = lab.wait_healthy(|count| bar.set_position(bar.position().max(count.into())));
    bar.finish_and_clear();
    waited
}

/// A progress bar that counts the servers that are in some `state`.
pub fn progress_bar(servers: u32, state: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(&format!("{{bar:40}} {{pos}}/{{len}} {state}"))?;
    Ok(ProgressBar::new(servers.into()).with_style(style))
}

/// Lists the daemons' metrics in the lab's `targets.json`, for Prometheus.
pub fn write_targets(lab: &Lab) -> Result<()> {
    let target = |server| format!("{}:{DEFAULT_METRICS_PORT}", lab.address(server, false));
    let path = lab.lab_directory.directory.join("targets.json");
    Ok(std::fs::write(
        path,
        dpillar_plan::target_list(&lab.members, target),
    )?)
}

/// The message that says that a lab is up. It names the kernel path that the daemons report, since
/// they may have fallen back from the one that was asked for.
pub fn startup_summary(lab: &Lab, began: Instant) -> Result<String> {
    let fabric = lab.fabric;
    let seconds = began.elapsed().as_secs_f64();
    let servers = lab.members.count();
    let switches = lab.members.switches().len();
    let up =
        format!("{fabric} is up: {servers} daemons and {switches} switches in {seconds:.1} s.");
    let statuses = lab.members.servers().map(|server| lab.status(server));
    let statuses = statuses.collect::<Result<Vec<_>>>()?;
    let with_fallback = statuses
        .iter()
        .find(|status| status.kernel_fallback.is_some());
    let status = with_fallback.unwrap_or(&statuses[0]);
    Ok(match (&status.kernel_fallback, status.kernel.location()) {
        (Some(cause), place) => format!("{up}\nIt falls back to forwarding in {place}: {cause}."),
        (None, _) if status.kernel == KernelMode::Off => up,
        (None, place) => format!("{up}\nIt forwards in the kernel, in {place}."),
    })
}

/// Parses a rate in bits a second, spelt as for tc (`100mbit`) or with a bare k, M or G.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let text = text.to_ascii_lowercase();
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = text[number.len()..].trim().trim_end_matches("/s");
    let scale = match unit.trim_end_matches("bit") {
        "" => 1.0,
        "k" => 1e3,
        "m" => 1e6,
        "g" => 1e9,
        // An unknown unit fails the check of the range below.
        _ => f64::NAN,
    };
    let rate = number.parse().map(|number: f64| number * scale).ok();
    let rate = rate.filter(|rate| (1e5..=1e11).contains(rate));
    rate.map(|rate| rate as u64)
        .ok_or("use a rate from 100kbit to 100gbit, such as 100mbit".into())
}

#[test]
fn rates_are_read_in_bits() {
    let read = ["100mbit", "1.5 Gbit/s", "500k", "2000000"].map(parse_rate);
    assert_eq!(
        read,
        [100_000_000, 1_500_000_000, 500_000, 2_000_000].map(Ok)
    );
    assert!(
        ["100", "10MB", "10mbps", "fast", "", "-5mbit"]
            .map(parse_rate)
            .iter()
            .all(Result::is_err)
    );
}
