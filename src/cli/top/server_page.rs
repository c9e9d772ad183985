//! The page about this server.

use ratatui::text::{Line, Span};

use super::page::{Page, Section};
use super::server::{Drops, PortReport, Rate, ServerReport};
use super::table::{Column, table};
use super::text;
use super::text::{BAD, BOLD, GOOD, HEADING, PLAIN, WARNING, plain, quantity, span};
use crate::cli::output::{count, or_dash};
use crate::diagnostics::{Diagnosis, FaultKind, Neighbor};
use crate::protocol::LinkState;

pub fn page(report: &ServerReport, width: usize) -> Page {
    let mut sections = vec![ports(&report.ports, width)];
    if !report.problems.is_empty() {
        let rows = report.problems.iter().map(|it| text::wrap(it, BAD, width));
        let title = "PROBLEMS ON THIS SERVER";
        sections.push(Section::sentences("problem", title, rows.collect()));
    }
    sections.push(neighbors(report, width));
    if !report.drops.is_empty() {
        sections.push(drops(&report.drops, width));
    }
    if !report.diagnosis.faults.is_empty() {
        sections.push(faults(&report.diagnosis, width));
    }
    Page {
        width,
        summary: vec![title(report), traffic(report), condition(report)],
        sections,
    }
}

pub fn faults(diagnosis: &Diagnosis, width: usize) -> Section {
    let rows = diagnosis.faults.iter().map(|fault| match fault.kind {
        FaultKind::Drained => text::wrap(&fault.cause, WARNING, width),
        _ => text::wrap(&fault.cause, BAD, width),
    });
    Section::sentences("fault", "FAULTS IN THE FABRIC", rows.collect())
}

pub fn fault_count(diagnosis: &Diagnosis) -> Span<'static> {
    let faults = count(diagnosis.faults.len(), "fault");
    match diagnosis.unreachable_count {
        0 if diagnosis.faults.is_empty() => span("no faults", GOOD),
        0 => span(faults, WARNING),
        lost => span(format!("{faults}, {lost} unreachable"), BAD),
    }
}

fn title(report: &ServerReport) -> Line<'static> {
    let style = match report.verdict.as_str() {
        "healthy" => GOOD,
        "cut off" => BAD,
        _ => WARNING,
    };
    let size = match report.servers {
        0 => String::new(),
        servers => format!(", {servers} servers"),
    };
    let details = format!(
        "   DPillar({},{}){size}   kernel {}   up {}",
        report.n,
        report.k,
        report.kernel,
        text::age(report.uptime_seconds as f64)
    );
    Line::from(vec![
        span(&report.server, BOLD),
        plain(" is "),
        span(&report.verdict, style),
        plain(details),
    ])
}

fn traffic(report: &ServerReport) -> Line<'static> {
    let rate = |rate: Rate| span(format!("{:<5}", quantity(rate.packets_per_second)), BOLD);
    Line::from(vec![
        span("PKT/S   ", HEADING),
        plain("originated "),
        rate(report.originated),
        plain("  forwarded "),
        rate(report.forwarded),
        plain("  delivered "),
        rate(report.delivered),
        plain("  dropped "),
        drop_rate(report.interval_seconds.map(|_| {
            let rates = report.drops.iter().filter_map(|it| it.per_second);
            rates.fold(0.0, |sum, rate| sum + rate)
        })),
    ])
}

fn condition(report: &ServerReport) -> Line<'static> {
    let delay = |seconds| span(format!("{:<6}", text::delay(seconds)), BOLD);
    Line::from(vec![
        span("LATENCY ", HEADING),
        plain("p50 "),
        delay(report.hop_time.map(|it| it.p50_seconds)),
        plain("  p99 "),
        delay(report.hop_time.map(|it| it.p99_seconds)),
        span("    FABRIC ", HEADING),
        fault_count(&report.diagnosis),
    ])
}

fn ports(ports: &[PortReport], width: usize) -> Section {
    let columns = [
        Column::name("PORT"),
        Column::name("NIC"),
        Column::name("LINK"),
        Column::figure("IN b/s"),
        Column::figure("pkt/s"),
        Column::figure("OUT b/s"),
        Column::figure("pkt/s"),
        Column::figure("QUEUE"),
        Column::figure("WAIT p99"),
        Column::figure("ECN/s").optional(),
        Column::name("SWITCH").optional(),
        Column::figure("MTU").optional(),
    ];
    let row = |report: &PortReport| {
        let port = &report.status;
        let queue = format!("{}/{}", port.queue_depth, port.queue_capacity);
        let is_filling = port.queue_depth > port.queue_capacity / 2;
        [
            plain(port.port),
            plain(or_dash(port.interface.as_ref())),
            link(report),
            plain(quantity(report.received.bits_per_second)),
            plain(quantity(report.received.packets_per_second)),
            plain(quantity(report.sent.bits_per_second)),
            plain(quantity(report.sent.packets_per_second)),
            span(queue, if is_filling { WARNING } else { PLAIN }),
            plain(text::delay(report.queue_wait.map(|it| it.p99_seconds))),
            plain(quantity(report.ecn_marks_per_second)),
            plain(format!("{} port {}", port.switch, port.switch_port)),
            plain(or_dash(port.mtu)),
        ]
    };
    table("port", columns, ports.iter().map(row), width)
}

fn link(report: &PortReport) -> Span<'static> {
    let port = &report.status;
    let (up, expected) = (port.neighbors_up, port.neighbors_expected);
    match (&port.interface, port.carrier) {
        _ if expected == 0 => plain("unused"),
        (None, _) => span("missing", BAD),
        (_, false) => span("down", BAD),
        _ if port.lossy.is_some() => span("lossy", BAD),
        _ if up == expected => span(format!("up {up}/{expected}"), GOOD),
        _ => span(format!("up {up}/{expected}"), WARNING),
    }
}

fn neighbors(report: &ServerReport, width: usize) -> Section {
    let columns = [
        Column::name("NEIGHBOR"),
        Column::name("PORT"),
        Column::name("STATE"),
        Column::figure("IN b/s"),
        Column::figure("pkt/s").optional(),
        Column::figure("LOSS"),
        Column::figure("OUT b/s"),
        Column::figure("pkt/s").optional(),
        Column::figure("LOSS"),
        Column::figure("FOR").optional(),
        Column::name("SWITCH").optional(),
        Column::name("MAC").optional(),
    ];
    let rate = |per_second| match report.has_link_rates {
        true => text::rate(per_second),
        false => plain(text::UNKNOWN),
    };
    let row = |it: &Neighbor| {
        let style = if it.state == LinkState::Up { GOOD } else { BAD };
        [
            plain(&it.server),
            plain(it.port),
            span(it.state.label(), style),
            rate(it.received_bits_per_second),
            rate(it.received_frames_per_second),
            text::loss(it.loss_in.map(f64::from)),
            rate(it.sent_bits_per_second),
            rate(it.sent_frames_per_second),
            text::loss(it.loss_out.map(f64::from)),
            plain(text::age(it.state_seconds)),
            plain(format!("{} port {}", it.switch, it.switch_port)),
            plain(or_dash(it.mac.as_ref())),
        ]
    };
    table(
        "neighbour",
        columns,
        report.neighbors.iter().map(row),
        width,
    )
}

fn drops(drops: &[Drops], width: usize) -> Section {
    let columns = [
        Column::name("DROPS"),
        Column::figure("pkt/s"),
        Column::figure("TOTAL"),
    ];
    let row = |it: &Drops| [plain(&it.reason), drop_rate(it.per_second), plain(it.total)];
    table("drop reason", columns, drops.iter().map(row), width)
}

fn drop_rate(per_second: Option<f64>) -> Span<'static> {
    let is_dropping = per_second.is_some_and(|rate| rate > 0.0);
    span(quantity(per_second), if is_dropping { BAD } else { PLAIN })
}
