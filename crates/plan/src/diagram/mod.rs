//! Draws the wiring diagram, as SVG.
//!
//! In a plan's diagram each end of a cable names the other, so nobody has to follow a line
//! through its crossings. A path's diagram leaves those labels out and is smaller.
//!
//! This file decides what is drawn and how it is labelled, `layout.rs` where it stands, and
//! `svg.rs` writes the elements.

mod layout;
mod svg;

use std::fmt::{self, Formatter};

use dpillar_routing::Hop;
use dpillar_topology::{Fabric, Membership, Port, Seat, Server, Switch};
use layout::{CHARACTER_WIDTH, DiagramLayout, MARGIN, Rect};

use crate::parts::{self, Parts};
use crate::plan::Plan;

/// The most servers in a diagram. DPillar(16,3) fits, and its picture is already five metres tall.
const MAX_SERVERS: u32 = 2048;

/// The room allowed for a character of a note, and of the title.
const NOTE_CHARACTER_WIDTH: u32 = 7;
const TITLE_CHARACTER_WIDTH: u32 = 10;
/// The distance between two lines of notes.
const NOTE_PITCH: u32 = 17;
const TITLE_Y: u32 = 28;

/// A picture of a fabric. Its `Display` is an SVG file.
pub struct Diagram<'a> {
    fabric: Fabric,
    members: &'a Membership,
    subject: DiagramSubject<'a>,
}

/// What a diagram shows: the cabling of a plan, or one path across the fabric.
enum DiagramSubject<'a> {
    Plan(&'a Plan),
    Path { source: Server, hops: &'a [Hop] },
}

/// The error for a fabric with too many servers to draw.
#[derive(Debug, thiserror::Error)]
#[error("{0} has {1} servers, and a diagram shows {MAX_SERVERS} at most")]
pub struct DiagramTooLarge(Fabric, u32);

impl<'a> Diagram<'a> {
    pub(crate) fn of_plan(plan: &'a Plan) -> Result<Self, DiagramTooLarge> {
        Self::new(&plan.members, DiagramSubject::Plan(plan))
    }

    pub fn of_path(
        members: &'a Membership,
        source: Server,
        hops: &'a [Hop],
    ) -> Result<Self, DiagramTooLarge> {
        Self::new(members, DiagramSubject::Path { source, hops })
    }

    fn new(members: &'a Membership, subject: DiagramSubject<'a>) -> Result<Self, DiagramTooLarge> {
        let fabric = members.fabric();
        if members.filled() > MAX_SERVERS {
            return Err(DiagramTooLarge(fabric, members.filled()));
        }
        Ok(Self {
            fabric,
            members,
            subject,
        })
    }

    /// The title, and the lines of notes below it.
    fn caption(&self) -> (String, Vec<&'static str>) {
        let fabric = self.fabric;
        match self.subject {
            DiagramSubject::Plan(_) => {
                let parts = Parts::of(self.members);
                // A stored plan without digests knows its unedited diagram by this very title.
                let title = match fabric.is_open() {
                    true => format!("{fabric}: {parts}"),
                    false => format!(
                        "{fabric}: {} servers, {} switches, {} cables",
                        parts.servers.len(),
                        parts.switches.len(),
                        parts.cables.len()
                    ),
                };
                let notes = [
                    (!parts.switches.is_empty()).then_some("Each NIC shows its switch and port (p1 is port 1), and each port its server. A cable has its switch's colour."),
                    (!parts.direct_cables.is_empty()).then_some("A direct cable joins two servers. Each of its NICs shows the server and the NIC at the other end."),
                    Some("The columns form a ring: the dashed servers on the right are column 0 again, with the cables of its left NICs."),
                ];
                (title, notes.into_iter().flatten().collect())
            }
            DiagramSubject::Path { source, hops } => (
                format!(
                    "{} to {} in {fabric}: {} hop{}",
                    fabric.name(source),
                    fabric.name(hops.last().map_or(source, |hop| hop.server)),
                    hops.len(),
                    if hops.len() == 1 { "" } else { "s" }
                ),
                vec![
                    "L and R are a server's two NICs. The columns form a ring: the dashed servers are column 0 again.",
                ],
            ),
        }
    }

    /// Whether direct cables are drawn in place of a column's switches. A path shows every switch
    /// that `route` names.
    fn is_direct(&self, column: u32) -> bool {
        matches!(self.subject, DiagramSubject::Plan(_)) && parts::is_direct(self.members, column)
    }

    fn server_label(&self, server: Server) -> Vec<String> {
        match self.subject {
            DiagramSubject::Plan(plan) => vec![self.fabric.name(server), plan.host_name(server)],
            DiagramSubject::Path { .. } => vec![self.fabric.name(server)],
        }
    }

    fn nic_label(&self, server: Server, port: Port) -> Vec<String> {
        let DiagramSubject::Plan(plan) = self.subject else {
            let letter = match port {
                Port::Left => "L",
                Port::Right => "R",
            };
            return vec![letter.into()];
        };
        let (switch, seat) = self.fabric.cable(server, port);
        let end = if let Some(peer) = parts::peer(self.members, server, port) {
            format!(
                "{} {}",
                self.fabric.name(peer),
                plan.nic(peer, port.other())
            )
        } else if self.members.needs_cable(server, port) {
            format!(
                "{} p{}",
                self.fabric.switch_name(switch),
                self.fabric.port_number(switch, seat)
            )
        } else {
            "unused".into()
        };
        vec![plan.nic(server, port).to_string(), end]
    }

    fn switch_port_label(&self, switch: Switch, seat: Seat) -> Vec<String> {
        let server = self.fabric.name(self.fabric.seated(switch, seat).0);
        match self.subject {
            DiagramSubject::Plan(_) => vec![
                format!("p{}", self.fabric.port_number(switch, seat)),
                server,
            ],
            DiagramSubject::Path { .. } => vec![self.fabric.port_number(switch, seat).to_string()],
        }
    }

    /// The tooltip of a cable, which names both its ends.
    fn cable_title(&self, server: Server, port: Port) -> String {
        let fabric = self.fabric;
        let (switch, seat) = fabric.cable(server, port);
        let number = fabric.port_number(switch, seat);
        let (server, switch) = (fabric.name(server), fabric.switch_name(switch));
        format!("{server} {port} to {switch} port {number}")
    }

    /// Lays the diagram out below so many lines of `notes`. Cells are sized for the longest labels.
    /// With a fixed n those are the full fabric's, so that the cells keep their size as it grows.
    fn layout(&self, notes: usize) -> DiagramLayout {
        let fabric = self.fabric;
        let last = (!fabric.is_open()).then_some(Server(fabric.server_count() - 1));
        let servers = || self.members.servers().chain(last);
        let seats = || servers().flat_map(|it| Port::BOTH.map(|port| fabric.cable(it, port)));
        let labels = |server| Port::BOTH.map(|port| self.nic_label(server, port)).concat();
        DiagramLayout {
            fabric,
            bounds: (0..fabric.k())
                .map(|position| self.members.bound(position))
                .collect(),
            nic_width: cell_width(self.members.servers().flat_map(labels)),
            name_width: cell_width(servers().flat_map(|it| self.server_label(it))),
            switch_port_width: cell_width(
                seats().flat_map(|(switch, seat)| self.switch_port_label(switch, seat)),
            ),
            switch_name_width: cell_width(seats().map(|(switch, _)| fabric.switch_name(switch))),
            pitch: 26 + 6 * self.server_label(Server(0)).len() as u32,
            top: TITLE_Y + notes as u32 * NOTE_PITCH + 48,
        }
    }

    /// The places, from 0 to k, at which a server is drawn: its column, and for column 0 also k.
    fn places(&self, server: Server) -> impl Iterator<Item = u32> {
        let column = self.fabric.column(server);
        std::iter::once(column).chain((column == 0).then_some(self.fabric.k()))
    }

    fn draw_headings(&self, f: &mut Formatter, layout: &DiagramLayout) -> fmt::Result {
        let fabric = self.fabric;
        let y = layout.top - 12;
        for column in 0..fabric.k() {
            let first = Server(column * fabric.rows());
            let heading = format!("column {column}");
            for place in self.places(first) {
                let (x, _) = layout.name(place, first).middle();
                svg::text(f, "heading", (x, y), &heading)?;
            }
            let (x, _) = layout.switch(fabric.cable(first, Port::Right).0).middle();
            let between = if self.is_direct(column) {
                "direct cables"
            } else {
                "switches"
            };
            svg::text(f, "heading", (x, y), between)?;
        }
        Ok(())
    }

    fn draw_server(
        &self,
        f: &mut Formatter,
        layout: &DiagramLayout,
        server: Server,
    ) -> fmt::Result {
        let kind = match self.subject {
            DiagramSubject::Plan(_) => "cable",
            DiagramSubject::Path { .. } => "cable idle",
        };
        let colour = |port| svg::colour(self.fabric.cable(server, port).0.0);
        let is_used = |&port: &Port| self.members.needs_cable(server, port);
        for port in Port::BOTH.into_iter().filter(is_used) {
            let class = format!("{kind} {}", colour(port));
            let column = self.fabric.switch_column(self.fabric.cable(server, port).0);
            if !self.is_direct(column) {
                let title = self.cable_title(server, port);
                svg::line(f, &class, layout.cable(server, port), &title)?;
            } else if port == Port::Right
                && let Some(peer) = parts::peer(self.members, server, port)
            {
                let [from, to] = [server, peer].map(|it| self.fabric.name(it));
                let title = format!("{from} right to {to} left");
                svg::line(f, &class, layout.direct_cable(server, peer), &title)?;
            }
        }
        for place in self.places(server) {
            let is_repeat = place == self.fabric.k();
            // The repeat of column 0, on the right, shows only its left NICs.
            let ports: &[Port] = if is_repeat {
                &[Port::Left]
            } else {
                &Port::BOTH
            };
            for &port in ports {
                let area = layout.nic(place, server, port);
                svg::cell(f, &colour(port), area, &self.nic_label(server, port))?;
            }
            let class = if is_repeat { "again" } else { "server" };
            let area = layout.name(place, server);
            svg::cell(f, class, area, &self.server_label(server))?;
        }
        Ok(())
    }

    fn draw_switch(
        &self,
        f: &mut Formatter,
        layout: &DiagramLayout,
        switch: Switch,
    ) -> fmt::Result {
        let name = [self.fabric.switch_name(switch)];
        svg::cell(f, &svg::colour(switch.0), layout.switch(switch), &name)?;
        for seat in self.members.seats(switch).iter() {
            let area = layout.switch_port(switch, seat);
            svg::cell(f, "body", area, &self.switch_port_label(switch, seat))?;
        }
        Ok(())
    }

    /// Highlights the cables and switch ports of a path, and numbers its servers.
    fn draw_path(
        &self,
        f: &mut Formatter,
        layout: &DiagramLayout,
        source: Server,
        hops: &[Hop],
    ) -> fmt::Result {
        let servers = || std::iter::once(source).chain(hops.iter().map(|hop| hop.server));
        for (from, hop) in servers().zip(hops) {
            let (out, arrival) = (hop.port(), hop.kind.arrival());
            let there = layout.cable(from, out);
            let mut back = layout.cable(hop.server, arrival);
            back.reverse();
            for (corners, server, port) in [(there, from, out), (back, hop.server, arrival)] {
                svg::line(f, "route", corners, &self.cable_title(server, port))?;
                svg::arrow(f, corners[1], corners[2])?;
            }
            let (switch, seat) = self.fabric.cable(from, out);
            for seat in [seat, hop.seat] {
                svg::rect(f, "route", layout.switch_port(switch, seat))?;
            }
        }
        for (step, server) in servers().enumerate() {
            for place in self.places(server) {
                let name = layout.name(place, server);
                let x = name.x - layout.nic_width;
                let sides = if place == self.fabric.k() { 1 } else { 2 };
                let width = name.width + sides * layout.nic_width;
                svg::rect(f, "route", Rect { x, width, ..name })?;
                svg::badge(f, (name.right(), name.y - 1), step)?;
            }
        }
        Ok(())
    }
}

/// The width of a cell that holds any of these lines.
fn cell_width(lines: impl Iterator<Item = String>) -> u32 {
    let longest = lines.map(|line| line.chars().count()).max();
    longest.unwrap_or(0) as u32 * CHARACTER_WIDTH + 10
}

impl fmt::Display for Diagram<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (title, notes) = self.caption();
        let layout = self.layout(notes.len());
        let widths = notes
            .iter()
            .map(|note| note.len() as u32 * NOTE_CHARACTER_WIDTH);
        let caption = widths.fold(title.len() as u32 * TITLE_CHARACTER_WIDTH, u32::max);
        let width = layout.width().max(caption + MARGIN);
        svg::open(f, width, layout.height(), &title)?;
        svg::text(f, "title", (MARGIN, TITLE_Y), &title)?;
        for (line, note) in (1..).zip(notes) {
            svg::text(f, "note", (MARGIN, TITLE_Y + 6 + line * NOTE_PITCH), note)?;
        }
        self.draw_headings(f, &layout)?;
        for server in self.members.servers() {
            self.draw_server(f, &layout, server)?;
        }
        for switch in self.members.switches() {
            if !self.is_direct(self.fabric.switch_column(switch)) {
                self.draw_switch(f, &layout, switch)?;
            }
        }
        if let DiagramSubject::Path { source, hops } = self.subject {
            self.draw_path(f, &layout, source, hops)?;
        }
        svg::close(f)
    }
}
