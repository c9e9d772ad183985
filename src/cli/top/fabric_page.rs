//! Lays out the report on the whole fabric as a page: three lines of summary, the rankings, the
//! servers that did not answer, and the faults.

use std::collections::BTreeMap;

use ratatui::text::Line;

use super::fabric::{
    DirectedLink, FabricReport, MAX_RANKED, NoAnswerReason, PortTraffic, Unanswered,
};
use super::list::{Column, List};
use super::page::{Page, Section};
use super::server_page::{fault_count, faults};
use super::text::{self, BAD, BOLD, GOOD, HEADING, PLAIN, WARNING, plain, span};
use crate::cli::output::count;

/// The most servers that the page names for each reason not to answer. The JSON names them all.
const MAX_NAMED: usize = 12;

pub fn page(report: &FabricReport, width: u16) -> Page {
    let lossiest = links("LOSSIEST LINKS", &report.lossiest_links, width);
    let mut sections = vec![Section::new([lossiest])];
    sections.extend(Section::pair(
        links("BUSIEST LINKS", &report.busiest_links, width),
        ports(&report.busiest_ports, width),
        width,
    ));
    sections.push(Section::new([unanswered(&report.unanswered, width)]));
    sections.push(Section::new([faults(&report.diagnosis, width)]));
    let summary = vec![title(report), coverage(report), link_summary(report)];
    Page::new(summary, sections)
}

fn title(report: &FabricReport) -> Line<'static> {
    Line::from(vec![
        span(&report.shape, BOLD),
        plain(format!(" from {}   ", report.server)),
        fault_count(&report.diagnosis),
    ])
}

/// The summary line that says how many servers answered.
fn coverage(report: &FabricReport) -> Line<'static> {
    let unless_none = |servers, style| if servers == 0 { PLAIN } else { style };
    let (unanswered, not_asked) = (report.unanswered.len(), report.not_asked);
    Line::from(vec![
        span("SERVERS ", HEADING),
        plain(format!(
            "{} of {} answered, ",
            report.answered, report.servers
        )),
        span(
            format!("{unanswered} did not"),
            unless_none(unanswered, BAD),
        ),
        plain(", "),
        span(
            format!("{not_asked} not asked"),
            unless_none(not_asked, WARNING),
        ),
        plain(format!(", in {:.1}s", report.seconds)),
    ])
}

/// The summary line that counts the links with traffic and those with loss.
fn link_summary(report: &FabricReport) -> Line<'static> {
    let number = |links: &[DirectedLink]| match links.len() {
        0 => "none".into(),
        MAX_RANKED => format!("{MAX_RANKED} or more"),
        links => links.to_string(),
    };
    let lossy = &report.lossiest_links;
    // An idle link's loss is a rough figure over the last minute. Without the caveat, it would seem
    // to contradict the loss that the fault gives, and to outlast a repair.
    let caveat = if lossy.iter().any(|link| link.bits_per_second == 0) {
        " (idle: rough, last minute)"
    } else {
        ""
    };
    Line::from(vec![
        span("LINKS   ", HEADING),
        plain(format!("{} with traffic, ", number(&report.busiest_links))),
        span(
            format!("{} with loss", number(lossy)),
            if lossy.is_empty() { GOOD } else { BAD },
        ),
        plain(caveat),
    ])
}

fn links(title: &'static str, links: &[DirectedLink], width: u16) -> List {
    let columns = [
        Column::name(title),
        Column::name("SWITCH").optional(),
        Column::figure("b/s"),
        Column::figure("LOSS"),
    ];
    let row = |link: &DirectedLink| {
        [
            plain(format!("{} -> {}", link.from, link.to)),
            plain(&link.switch),
            text::rate(link.bits_per_second),
            text::loss(link.loss),
        ]
    };
    List::table("link", columns, links.iter().map(row), width)
}

fn ports(ports: &[PortTraffic], width: u16) -> List {
    let columns = [
        Column::name("BUSIEST PORTS"),
        Column::name("SWITCH").optional(),
        Column::figure("IN b/s"),
        Column::figure("OUT b/s"),
    ];
    let row = |load: &PortTraffic| {
        [
            plain(format!("{}/{}", load.server, load.port)),
            plain(&load.switch),
            text::rate(load.received_bits_per_second),
            text::rate(load.sent_bits_per_second),
        ]
    };
    List::table("port", columns, ports.iter().map(row), width)
}

/// The servers that gave no answer, in one sentence for each reason.
fn unanswered(unanswered: &[Unanswered], width: u16) -> List {
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for Unanswered { server, reason } in unanswered {
        by_reason.entry(reason).or_default().push(server.as_str());
    }
    let row = |(reason, servers): (&NoAnswerReason, Vec<&str>)| {
        let why = match reason {
            NoAnswerReason::Unreachable => "that no path leads to",
            NoAnswerReason::Silent => "that gave no answer in time",
        };
        let names = servers[..servers.len().min(MAX_NAMED)].join(" ");
        let more = if servers.len() > MAX_NAMED { " .." } else { "" };
        let servers = count(servers.len(), "server");
        text::wrap(&format!("{servers} {why}: {names}{more}"), WARNING, width)
    };
    let rows = by_reason.into_iter().map(row);
    List::sentences("reason", "NO ANSWER", rows, width)
}
