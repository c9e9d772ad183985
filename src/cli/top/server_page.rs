//! Lays out the report on this server as a page: three lines of summary, and then the ports,
//! spread flows, problems, neighbours, drops and faults.

use dpillar_diagnostics::{Diagnosis, FaultKind, Neighbor};
use dpillar_protocol::LinkState;
use ratatui::text::{Line, Span};

use super::list::{Column, List};
use super::page::{Page, Section};
use super::server::{Drops, LaneReport, PortReport, Rate, ServerReport};
use super::text::{self, BAD, BOLD, GOOD, HEADING, PLAIN, WARNING, plain, quantity, span};
use crate::cli::output::{count, or_dash};

pub fn page(report: &ServerReport, width: u16) -> Page {
    let lists = [
        ports(&report.ports, width),
        lanes(report.lanes.as_ref(), width),
        problems(&report.problems, width),
        neighbors(&report.neighbors, width),
        drops(&report.drops, width),
        faults(&report.diagnosis, width),
    ];
    let summary = vec![title(report), traffic(report), latency_and_faults(report)];
    Page::new(summary, lists.map(|list| Section::new([list])).into())
}

fn problems(problems: &[String], width: u16) -> List {
    let rows = problems
        .iter()
        .map(|problem| text::wrap(problem, BAD, width));
    List::sentences("problem", "PROBLEMS ON THIS SERVER", rows, width)
}

/// The list of the fabric's faults, which both pages show.
pub fn faults(diagnosis: &Diagnosis, width: u16) -> List {
    let rows = diagnosis.faults.iter().map(|fault| match fault.kind {
        FaultKind::Drained => text::wrap(&fault.cause, WARNING, width),
        _ => text::wrap(&fault.cause, BAD, width),
    });
    List::sentences("fault", "FAULTS IN THE FABRIC", rows, width)
}

/// The number of faults and of unreachable servers, for the summary of both pages.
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
    let details = format!(
        "   {}, {} servers   kernel {}   up {}",
        report.shape,
        report.servers,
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
    // Like the other rates, that of drops is unknown until there is an interval.
    let dropped = report.interval_seconds.map(|_| {
        let rates = report.drops.iter().filter_map(|drops| drops.per_second);
        rates.fold(0.0, |sum, rate| sum + rate)
    });
    Line::from(vec![
        span("PKT/S   ", HEADING),
        plain("originated "),
        rate(report.originated),
        plain("  forwarded "),
        rate(report.forwarded),
        plain("  delivered "),
        rate(report.delivered),
        plain("  dropped "),
        drop_rate(dropped),
    ])
}

fn latency_and_faults(report: &ServerReport) -> Line<'static> {
    let delay = |seconds| span(format!("{:<6}", text::delay(seconds)), BOLD);
    Line::from(vec![
        span("LATENCY ", HEADING),
        plain("p50 "),
        delay(report.hop_time.map(|latency| latency.p50_seconds)),
        plain("  p99 "),
        delay(report.hop_time.map(|latency| latency.p99_seconds)),
        span("    FABRIC ", HEADING),
        fault_count(&report.diagnosis),
    ])
}

fn ports(ports: &[PortReport], width: u16) -> List {
    let columns = [
        Column::name("PORT"),
        Column::name("NIC"),
        Column::name("LINK"),
        Column::figure("IN b/s"),
        Column::figure("pkt/s").optional(),
        Column::figure("OUT b/s"),
        Column::figure("pkt/s").optional(),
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
            port_condition(report),
            plain(quantity(report.received.bits_per_second)),
            plain(quantity(report.received.packets_per_second)),
            plain(quantity(report.sent.bits_per_second)),
            plain(quantity(report.sent.packets_per_second)),
            span(queue, if is_filling { WARNING } else { PLAIN }),
            plain(text::delay(
                report.queue_wait.map(|latency| latency.p99_seconds),
            )),
            plain(quantity(report.ecn_marks_per_second)),
            plain(format!("{} port {}", port.switch, port.switch_port)),
            plain(or_dash(port.mtu)),
        ]
    };
    List::table("port", columns, ports.iter().map(row), width)
}

fn lanes(lanes: Option<&LaneReport>, width: u16) -> List {
    let columns = [
        Column::name("SPREAD FLOWS"),
        Column::figure("OUT b/s"),
        Column::figure("FIRST LANE"),
        Column::figure("SECOND"),
        Column::figure("ORDER WAIT p50"),
        Column::figure("p99"),
    ];
    let row = |lanes: &LaneReport| {
        let all = lanes.bits_per_second();
        let share = |part: f64| {
            plain(or_dash(
                (all > 0.0).then(|| format!("{:.0}%", 100.0 * part / all)),
            ))
        };
        [
            plain(lanes.spread_flows),
            plain(quantity(Some(all))),
            share(lanes.first_bits_per_second),
            share(lanes.second_bits_per_second),
            plain(text::delay(lanes.order_wait.map(|it| it.p50_seconds))),
            plain(text::delay(lanes.order_wait.map(|it| it.p99_seconds))),
        ]
    };
    List::table("spread flow", columns, lanes.into_iter().map(row), width)
}

/// The cell in a port's `LINK` column: what is wrong with the port, or else how many neighbours are
/// up.
fn port_condition(report: &PortReport) -> Span<'static> {
    let port = &report.status;
    let up = port.neighbors_up;
    let expected = port.neighbors_expected;
    match (&port.interface, port.carrier) {
        _ if expected == 0 => plain("unused"),
        (None, _) => span("missing", BAD),
        (_, false) => span("down", BAD),
        _ if port.lossy.is_some() => span("lossy", BAD),
        _ if up == expected => span(format!("up {up}/{expected}"), GOOD),
        _ => span(format!("up {up}/{expected}"), WARNING),
    }
}

fn neighbors(neighbors: &[Neighbor], width: u16) -> List {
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
    let row = |neighbor: &Neighbor| {
        let style = if neighbor.state == LinkState::Up {
            GOOD
        } else {
            BAD
        };
        [
            plain(&neighbor.server),
            plain(neighbor.port),
            span(neighbor.state.label(), style),
            text::rate(neighbor.received_bits_per_second),
            text::rate(neighbor.received_frames_per_second),
            text::loss(neighbor.loss_in.map(f64::from)),
            text::rate(neighbor.sent_bits_per_second),
            text::rate(neighbor.sent_frames_per_second),
            text::loss(neighbor.loss_out.map(f64::from)),
            plain(text::age(neighbor.state_seconds)),
            plain(format!("{} port {}", neighbor.switch, neighbor.switch_port)),
            plain(or_dash(neighbor.mac.as_ref())),
        ]
    };
    List::table("neighbour", columns, neighbors.iter().map(row), width)
}

fn drops(drops: &[Drops], width: u16) -> List {
    let columns = [
        Column::name("DROPS"),
        Column::figure("pkt/s"),
        Column::figure("TOTAL"),
    ];
    let row = |drops: &Drops| {
        [
            plain(&drops.reason),
            drop_rate(drops.per_second),
            plain(drops.total),
        ]
    };
    List::table("drop reason", columns, drops.iter().map(row), width)
}

fn drop_rate(per_second: Option<f64>) -> Span<'static> {
    let is_dropping = per_second.is_some_and(|rate| rate > 0.0);
    span(quantity(per_second), if is_dropping { BAD } else { PLAIN })
}
