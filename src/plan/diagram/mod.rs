//! The wiring diagram, as SVG.
//!
//! In a plan's diagram each end of a cable names the other, so nobody has to follow a line
//! through its crossings. A route's diagram leaves those labels out and is smaller.

mod layout;
mod svg;

use std::fmt::{self, Formatter};

use super::Plan;
use crate::routing::Hop;
use crate::topology::{Fabric, Membership, Port, Seat, Server, Switch, port_number};
use layout::{CHARACTER, Layout, MARGIN, Rect, Widths};

/// DPillar(16,3) fits. Its picture is already five metres tall.
pub const MAX_SERVERS: u32 = 2048;

/// The room allowed for a character of a note, and of the title.
const NOTE_CHARACTER: u32 = 7;
const TITLE_CHARACTER: u32 = 10;
const NOTE_PITCH: u32 = 17;
const TITLE_Y: u32 = 28;

/// A picture of a fabric. Its `Display` is an SVG file.
pub struct Diagram<'a> {
    fabric: Fabric,
    members: &'a Membership,
    subject: Subject<'a>,
}

enum Subject<'a> {
    Plan(&'a Plan),
    Route { source: Server, hops: &'a [Hop] },
}

#[derive(Debug, thiserror::Error)]
#[error("{0} has {1} servers, and a diagram shows {MAX_SERVERS} at most")]
pub struct TooLarge(Fabric, u32);

impl<'a> Diagram<'a> {
    pub fn of_plan(plan: &'a Plan) -> Result<Self, TooLarge> {
        Self::new(&plan.members, Subject::Plan(plan))
    }

    pub fn of_route(
        members: &'a Membership,
        source: Server,
        hops: &'a [Hop],
    ) -> Result<Self, TooLarge> {
        Self::new(members, Subject::Route { source, hops })
    }

    fn new(members: &'a Membership, subject: Subject<'a>) -> Result<Self, TooLarge> {
        let (fabric, count) = (members.fabric(), members.filled());
        let diagram = Self {
            fabric,
            members,
            subject,
        };
        (count <= MAX_SERVERS)
            .then_some(diagram)
            .ok_or(TooLarge(fabric, count))
    }

    fn caption(&self) -> (String, Vec<&'static str>) {
        let fabric = self.fabric;
        match self.subject {
            Subject::Plan(_) => (
                format!(
                    "{fabric}: {} servers, {} switches, {} cables",
                    self.members.count(),
                    self.members.switches().len(),
                    self.members.cables().count()
                ),
                vec![
                    "Each NIC shows its switch and port (p1 is port 1), and each port its server. A cable has its switch's colour.",
                    "The columns form a ring: the dashed servers on the right are column 0 again, with the cables of its left NICs.",
                ],
            ),
            Subject::Route { source, hops } => (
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

    fn server_label(&self, server: Server) -> Vec<String> {
        match self.subject {
            Subject::Plan(plan) => vec![self.fabric.name(server), plan.host(server)],
            Subject::Route { .. } => vec![self.fabric.name(server)],
        }
    }

    fn nic_label(&self, server: Server, port: Port) -> Vec<String> {
        let Subject::Plan(plan) = self.subject else {
            return vec![["L", "R"][port.index()].into()];
        };
        let (switch, seat) = self.fabric.cable(server, port);
        let end = match self.members.uses(server, port) {
            true => format!("{} p{}", self.fabric.switch_name(switch), port_number(seat)),
            false => "unused".into(),
        };
        vec![plan.nics[port.index()].to_string(), end]
    }

    fn socket_label(&self, switch: Switch, seat: Seat) -> Vec<String> {
        let server = self.fabric.name(self.fabric.seated(switch, seat).0);
        match self.subject {
            Subject::Plan(_) => vec![format!("p{}", port_number(seat)), server],
            Subject::Route { .. } => vec![port_number(seat).to_string()],
        }
    }

    fn describe(&self, server: Server, port: Port) -> String {
        let fabric = self.fabric;
        let (switch, seat) = fabric.cable(server, port);
        let (server, switch) = (fabric.name(server), fabric.switch_name(switch));
        format!("{server} {port} to {switch} port {}", port_number(seat))
    }

    /// Cells are sized for the last server and switch, whose labels are the longest.
    fn layout(&self, notes: usize) -> Layout {
        let fabric = self.fabric;
        let last = Server(fabric.server_count() - 1);
        let (switch, _) = fabric.cable(last, Port::Right);
        let width = |lines: &[String]| {
            let longest = lines.iter().map(|line| line.chars().count()).max();
            longest.unwrap_or(0) as u32 * CHARACTER + 10
        };
        let labels = |server| Port::BOTH.map(|port| self.nic_label(server, port)).concat();
        let nics: Vec<_> = self.members.servers().flat_map(labels).collect();
        let name = self.server_label(last);
        Layout {
            fabric,
            bounds: (0..fabric.k()).map(|it| self.members.bound(it)).collect(),
            widths: Widths {
                nic: width(&nics),
                name: width(&name),
                socket: width(&self.socket_label(switch, (fabric.n() - 1) as Seat)),
                switch_name: width(&[fabric.switch_name(switch)]),
            },
            pitch: 26 + 6 * name.len() as u32,
            top: TITLE_Y + notes as u32 * NOTE_PITCH + 48,
        }
    }

    /// Where a server is drawn: those of column 0 stand at both ends.
    fn places(&self, server: Server) -> impl Iterator<Item = u32> {
        let column = self.fabric.column(server);
        std::iter::once(column).chain((column == 0).then_some(self.fabric.k()))
    }

    fn draw_headings(&self, f: &mut Formatter, layout: &Layout) -> fmt::Result {
        let (fabric, y) = (self.fabric, layout.top - 12);
        for column in 0..fabric.k() {
            let first = Server(column * fabric.rows());
            let heading = format!("column {column}");
            for place in self.places(first) {
                let (x, _) = layout.name(place, first).middle();
                svg::text(f, "heading", (x, y), &heading)?;
            }
            let (x, _) = layout.switch(fabric.cable(first, Port::Right).0).middle();
            svg::text(f, "heading", (x, y), "switches")?;
        }
        Ok(())
    }

    fn draw_server(&self, f: &mut Formatter, layout: &Layout, server: Server) -> fmt::Result {
        let kind = match self.subject {
            Subject::Plan(_) => "cable",
            Subject::Route { .. } => "cable idle",
        };
        let colour = |port| svg::colour(self.fabric.cable(server, port).0.0);
        let is_used = |&port: &Port| self.members.uses(server, port);
        for port in Port::BOTH.into_iter().filter(is_used) {
            let (class, title) = (
                format!("{kind} {}", colour(port)),
                self.describe(server, port),
            );
            svg::line(f, &class, layout.cable(server, port), &title)?;
        }
        for place in self.places(server) {
            let again = place == self.fabric.k();
            for &port in &Port::BOTH[..if again { 1 } else { 2 }] {
                let area = layout.nic(place, server, port);
                svg::cell(f, &colour(port), area, &self.nic_label(server, port))?;
            }
            let class = if again { "again" } else { "server" };
            let area = layout.name(place, server);
            svg::cell(f, class, area, &self.server_label(server))?;
        }
        Ok(())
    }

    fn draw_switch(&self, f: &mut Formatter, layout: &Layout, switch: Switch) -> fmt::Result {
        let name = [self.fabric.switch_name(switch)];
        svg::cell(f, &svg::colour(switch.0), layout.switch(switch), &name)?;
        for seat in self.members.seats(switch).iter() {
            let area = layout.socket(switch, seat);
            svg::cell(f, "body", area, &self.socket_label(switch, seat))?;
        }
        Ok(())
    }

    fn draw_route(
        &self,
        f: &mut Formatter,
        layout: &Layout,
        source: Server,
        hops: &[Hop],
    ) -> fmt::Result {
        let servers = || std::iter::once(source).chain(hops.iter().map(|hop| hop.server));
        for (from, hop) in servers().zip(hops) {
            let (out, arrival) = (hop.port(), hop.kind.arrival());
            let (there, mut back) = (layout.cable(from, out), layout.cable(hop.server, arrival));
            back.reverse();
            for (corners, server, port) in [(there, from, out), (back, hop.server, arrival)] {
                svg::line(f, "route", corners, &self.describe(server, port))?;
                svg::arrow(f, corners[1], corners[2])?;
            }
            let (switch, seat) = self.fabric.cable(from, out);
            for seat in [seat, hop.seat] {
                svg::rect(f, "route", layout.socket(switch, seat))?;
            }
        }
        for (step, server) in servers().enumerate() {
            for place in self.places(server) {
                let name = layout.name(place, server);
                let x = name.x - layout.widths.nic;
                let sides = if place == self.fabric.k() { 1 } else { 2 };
                let width = name.width + sides * layout.widths.nic;
                svg::rect(f, "route", Rect { x, width, ..name })?;
                svg::badge(f, (name.right(), name.y - 1), step)?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Diagram<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (title, notes) = self.caption();
        let layout = self.layout(notes.len());
        let widths = notes.iter().map(|note| note.len() as u32 * NOTE_CHARACTER);
        let caption = widths.fold(title.len() as u32 * TITLE_CHARACTER, u32::max);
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
            self.draw_switch(f, &layout, switch)?;
        }
        if let Subject::Route { source, hops } = self.subject {
            self.draw_route(f, &layout, source, hops)?;
        }
        svg::close(f)
    }
}
