//! The page about the whole fabric.

use std::collections::BTreeMap;

use ratatui::text::Line;

use super::fabric::{FabricReport, Link, PortLoad, RANKED, Reason, Unanswered};
use super::page::{Page, Section};
use super::server_page::{fault_count, faults};
use super::table::{Column, table};
use super::text::{self, BAD, BOLD, GOOD, HEADING, PLAIN, WARNING, plain, span};
use crate::cli::output::count;

/// The servers that are named for each reason. The JSON names them all.
const NAMED: usize = 12;

pub fn page(report: &FabricReport, width: usize) -> Page {
    let mut sections = vec![links("LOSSIEST LINKS", &report.lossiest_links, width)];
    sections.extend(Section::pair(
        links("BUSIEST LINKS", &report.busiest_links, width),
        ports(&report.busiest_ports, width),
        width,
    ));
    sections.push(unanswered(&report.unanswered, width));
    sections.push(faults(&report.diagnosis, width));
    sections.retain(|section| !section.rows.is_empty());
    Page {
        width,
        summary: vec![title(report), coverage(report), verdict(report)],
        sections,
    }
}

fn title(report: &FabricReport) -> Line<'static> {
    Line::from(vec![
        span(format!("DPillar({},{})", report.n, report.k), BOLD),
        plain(format!(" from {}   ", report.server)),
        fault_count(&report.diagnosis),
    ])
}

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

fn verdict(report: &FabricReport) -> Line<'static> {
    let number = |links: &[Link]| match links.len() {
        0 => "none".into(),
        RANKED => format!("{RANKED} or more"),
        links => links.to_string(),
    };
    let lossy = &report.lossiest_links;
    // Without this, an idle link's figure seems to contradict the fault's, and to outlast a repair.
    let caveat = match lossy.iter().any(|link| link.bits_per_second == 0) {
        true => " (idle: rough, last minute)",
        false => "",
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

fn links(title: &'static str, links: &[Link], width: usize) -> Section {
    let columns = [
        Column::name(title),
        Column::name("SWITCH").optional(),
        Column::figure("b/s"),
        Column::figure("LOSS"),
    ];
    let row = |link: &Link| {
        [
            plain(format!("{} -> {}", link.from, link.to)),
            plain(&link.switch),
            text::rate(link.bits_per_second),
            text::loss(link.loss),
        ]
    };
    table("link", columns, links.iter().map(row), width)
}

fn ports(ports: &[PortLoad], width: usize) -> Section {
    let columns = [
        Column::name("BUSIEST PORTS"),
        Column::name("SWITCH").optional(),
        Column::figure("IN b/s"),
        Column::figure("OUT b/s"),
    ];
    let row = |load: &PortLoad| {
        [
            plain(format!("{}/{}", load.server, load.port)),
            plain(&load.switch),
            text::rate(load.received_bits_per_second),
            text::rate(load.sent_bits_per_second),
        ]
    };
    table("port", columns, ports.iter().map(row), width)
}

fn unanswered(unanswered: &[Unanswered], width: usize) -> Section {
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for Unanswered { server, reason } in unanswered {
        by_reason.entry(reason).or_default().push(server.as_str());
    }
    let row = |(reason, servers): (&Reason, Vec<&str>)| {
        let why = match reason {
            Reason::Unreachable => "that no path leads to".into(),
            Reason::Silent => "that gave no answer in time".into(),
            Reason::TooOld { old_server } => {
                format!("at or behind {old_server}, which needs an upgrade for this")
            }
        };
        let names = servers[..servers.len().min(NAMED)].join(" ");
        let more = if servers.len() > NAMED { " .." } else { "" };
        let servers = count(servers.len(), "server");
        text::wrap(&format!("{servers} {why}: {names}{more}"), WARNING, width)
    };
    let rows = by_reason.into_iter().map(row).collect();
    Section::sentences("reason", "NO ANSWER", rows)
}
