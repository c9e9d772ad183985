//! Computes where everything stands in a diagram, in pixels.
//!
//! The ring of columns is cut open and laid from left to right. Column 0 stands at both ends, the
//! second time as place k, so that no cable has to cross the picture.

use dpillar_topology::{Fabric, Port, Seat, Server, Switch};

pub const MARGIN: u32 = 20;
/// The width allowed for a character of 11 px monospace text, which takes 0.6 em.
pub const CHARACTER_WIDTH: u32 = 7;
/// The length of the level piece at each end of a cable.
const STUB: i32 = 8;
/// The space that is left above and below each cell, within its row.
const CELL_MARGIN: u32 = 4;

/// The measurements from which the position of every cell and cable follows.
pub struct DiagramLayout {
    pub fabric: Fabric,
    /// How many values each digit of a row takes, indexed by its position. Only rows within these
    /// bounds are given room.
    pub bounds: Vec<u32>,
    pub nic_width: u32,
    /// The width of the cell with a server's name.
    pub name_width: u32,
    pub switch_port_width: u32,
    pub switch_name_width: u32,
    /// The distance from one row of servers to the next.
    pub pitch: u32,
    /// Where the first row starts.
    pub top: u32,
}

/// A rectangle, by its top left corner and its size.
#[derive(Clone, Copy)]
pub struct Rect {
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
}

impl DiagramLayout {
    pub fn width(&self) -> u32 {
        self.name(self.fabric.k(), Server(0)).right() + MARGIN
    }

    pub fn height(&self) -> u32 {
        self.top + self.bounds.iter().product::<u32>() * self.pitch + MARGIN
    }

    /// The cell with a server's name, between its two NICs, at a place from 0 to k.
    pub fn name(&self, place: u32, server: Server) -> Rect {
        let (nic, name) = (self.nic_width, self.name_width);
        let step = |column| 2 * nic + name + self.switch_width() + 2 * self.gap(column);
        Rect {
            x: MARGIN + (0..place).map(step).sum::<u32>() + nic,
            y: self.top + self.line(server, None) * self.pitch + CELL_MARGIN,
            width: name,
            height: self.pitch - 2 * CELL_MARGIN,
        }
    }

    pub fn nic(&self, place: u32, server: Server, port: Port) -> Rect {
        let name = self.name(place, server);
        let width = self.nic_width;
        let x = match port {
            Port::Left => name.x - width,
            Port::Right => name.right(),
        };
        Rect { x, width, ..name }
    }

    pub fn switch(&self, switch: Switch) -> Rect {
        let column = self.fabric.switch_column(switch);
        let line = self.line(self.fabric.seated(switch, 0).0, Some(column));
        let m = self.bounds[column as usize];
        Rect {
            x: self.nic(column, Server(0), Port::Right).right() + self.gap(column),
            y: self.top + line * m * self.pitch + CELL_MARGIN,
            width: self.switch_width(),
            height: m * self.pitch - 2 * CELL_MARGIN,
        }
    }

    /// The cell of one port of a switch, on the side of the column that it is cabled to.
    pub fn switch_port(&self, switch: Switch, seat: Seat) -> Rect {
        let body = self.switch(switch);
        let m = self.fabric.m();
        let width = self.switch_port_width;
        Rect {
            x: body.x + u32::from(seat) / m * (body.width - width),
            y: body.y + u32::from(seat) % m * self.pitch,
            width,
            height: self.pitch - 2 * CELL_MARGIN,
        }
    }

    /// The corners of a cable, from its NIC to its switch.
    pub fn cable(&self, server: Server, port: Port) -> [(u32, u32); 4] {
        let (switch, seat) = self.fabric.cable(server, port);
        let place = self.fabric.switch_column(switch) + u32::from(port == Port::Left);
        let nic = self.nic(place, server, port);
        let switch_port = self.switch_port(switch, seat);
        let (from, to) = (nic.middle().1, switch_port.middle().1);
        let (start, end, stub) = match port {
            Port::Right => (nic.right(), switch_port.x, STUB),
            Port::Left => (nic.x, switch_port.right(), -STUB),
        };
        [
            (start, from),
            (start.strict_add_signed(stub), from),
            (end.strict_sub_signed(stub), to),
            (end, to),
        ]
    }

    /// The corners of a direct cable, from a server's right NIC to the left NIC of its `peer`.
    pub fn direct_cable(&self, server: Server, peer: Server) -> [(u32, u32); 4] {
        let [start, after_start, ..] = self.cable(server, Port::Right);
        let [end, before_end, ..] = self.cable(peer, Port::Left);
        [start, after_start, before_end, end]
    }

    /// The line that a server stands on: the value of its row, with `bounds` as a mixed radix. With
    /// the digit of a switch's column `left_out`, it is the position of that switch in its column.
    fn line(&self, server: Server, left_out: Option<u32>) -> u32 {
        let positions = (0..self.fabric.k())
            .rev()
            .filter(|&position| Some(position) != left_out);
        positions.fold(0, |line, position| {
            line * self.bounds[position as usize] + self.fabric.digit(server, position)
        })
    }

    fn switch_width(&self) -> u32 {
        2 * self.switch_port_width + self.switch_name_width
    }

    /// The room for the cables on each side of a switch column. Those of column c are shuffled
    /// among m^(c+1) rows, and the further they climb, the more room they need to be told apart.
    fn gap(&self, column: u32) -> u32 {
        let lower: u32 = self.bounds[..column as usize].iter().product();
        let climb = (lower - 1) * (self.bounds[column as usize] - 1) * self.pitch;
        (36 + climb * 2 / 5).min(640)
    }
}

impl Rect {
    pub fn right(&self) -> u32 {
        self.x + self.width
    }

    pub fn middle(&self) -> (u32, u32) {
        (self.x + self.width / 2, self.y + self.height / 2)
    }
}
