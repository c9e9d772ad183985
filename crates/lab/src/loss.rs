//! Fault injection: cables that lose a share of their frames at random.
//!
//! A classic BPF program, attached as a tc filter to the switch's end of the cable, drops the
//! frames. So the server's NIC counts no error, its senders get none, and the loss is the same on
//! the data path and the kernel path.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result};
use dpillar_sys::netlink::{FilterPlace, Instruction, Netlink};
use dpillar_topology::{Port, Server};
use libc::{BPF_ABS, BPF_ALU, BPF_JGE, BPF_JMP, BPF_LD, BPF_MOD, BPF_RET};

use super::faults::LabPart;
use super::wiring::switch_port_index;
use super::{Lab, Place};

const MILLION: u32 = 1_000_000;
/// The filter's tc priority. `tc` gives a user's own filters far higher numbers, so they do not
/// collide with it.
const FILTER_PRIORITY: u16 = 77;
/// The verdict of `linux/pkt_cls.h` that passes a frame on to the next filter.
const TC_ACT_UNSPEC: u32 = u32::MAX;
/// The verdict that drops a frame.
const TC_ACT_SHOT: u32 = 2;

/// The share of its frames that a cable is made to lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InjectedLoss {
    per_million: u32,
}

/// The direction in which a cable loses frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropDirection {
    ToServer,
    FromServer,
}

impl DropDirection {
    pub const BOTH: [Self; 2] = [Self::ToServer, Self::FromServer];
}

impl InjectedLoss {
    /// The loss as a fraction, from 0 to 1.
    pub fn ratio(self) -> f64 {
        f64::from(self.per_million) / f64::from(MILLION)
    }

    /// The filter's program. It draws a random number below a million, and drops the frame if that
    /// is below `per_million`.
    fn program(self) -> [Instruction; 5] {
        let step = |code: u32, operand, skip_if_true| Instruction {
            code: code as u16,
            skip_if_true,
            skip_if_false: 0,
            operand,
        };
        let random_word = (libc::SKF_AD_OFF + libc::SKF_AD_RANDOM) as u32;
        [
            step(BPF_LD | BPF_ABS, random_word, 0),
            step(BPF_ALU | BPF_MOD, MILLION, 0),
            step(BPF_JMP | BPF_JGE, self.per_million, 1),
            step(BPF_RET, TC_ACT_SHOT, 0),
            step(BPF_RET, TC_ACT_UNSPEC, 0),
        ]
    }

    /// The inverse of [`Self::program`].
    fn of_program(program: &[Instruction]) -> Option<Self> {
        let [_, _, comparison, _, _] = program else {
            return None;
        };
        let per_million = comparison.operand;
        Some(Self { per_million })
    }
}

/// Parses a percentage, with or without the `%`.
impl FromStr for InjectedLoss {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.trim().strip_suffix('%').unwrap_or(text).trim();
        match number.parse::<f64>() {
            Ok(percent) if (0.001..=100.0).contains(&percent) => Ok(Self {
                per_million: (percent * 1e4).round() as u32,
            }),
            _ => Err("use a percentage from 0.001% to 100%, such as 3%"),
        }
    }
}

impl fmt::Display for InjectedLoss {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}%", f64::from(self.per_million) / 1e4)
    }
}

impl Lab {
    /// Makes a cable, or each of a switch's, lose frames. A direction that is not named stays as
    /// it was. [`Lab::repair`] ends the loss.
    ///
    /// The first call for a cable adds a `clsact` qdisc to the switch's port. The kernel stops the
    /// port while it does that, so a few frames to the server may be lost whatever the direction.
    pub fn inject_loss(
        &self,
        part: LabPart,
        rate: InjectedLoss,
        directions: &[DropDirection],
    ) -> Result<()> {
        self.netlink(Place::Switches, |netlink| {
            for (server, port) in self.cables_of(part) {
                for &direction in directions {
                    let place = filter_place(server, port, direction);
                    netlink.set_filter(place, &rate.program()).context(
                        "cannot make a cable lossy: the kernel needs its `sch_ingress` and `cls_bpf` modules",
                    )?;
                }
            }
            Ok(())
        })
    }
}

/// The loss that a cable has now in one direction. `switches` is a connection to the switches'
/// namespace.
pub(super) fn read(
    switches: &Netlink,
    server: Server,
    port: Port,
    direction: DropDirection,
) -> Result<Option<InjectedLoss>> {
    let program = switches.filter(filter_place(server, port, direction))?;
    Ok(program.and_then(|program| InjectedLoss::of_program(&program)))
}

/// Ends a cable's loss in both directions.
pub(super) fn remove(switches: &Netlink, server: Server, port: Port) -> Result<()> {
    for direction in DropDirection::BOTH {
        let removed = switches.remove_filter(filter_place(server, port, direction));
        removed.context("cannot end a cable's loss")?;
    }
    Ok(())
}

fn filter_place(server: Server, port: Port, direction: DropDirection) -> FilterPlace {
    FilterPlace {
        device: switch_port_index(server, port),
        egress: direction == DropDirection::ToServer,
        priority: FILTER_PRIORITY,
    }
}

#[test]
fn a_rate_is_a_percentage_with_or_without_its_sign() {
    let read = |text: &str| text.parse().map(|rate: InjectedLoss| rate.to_string());
    for (text, printed) in [("3%", "3%"), ("3", "3%"), (" 0.5 % ", "0.5%")] {
        assert_eq!(read(text).as_deref(), Ok(printed));
    }
    for limit in ["0.001%", "100%"] {
        assert_eq!(read(limit).as_deref(), Ok(limit));
    }
    for text in ["", "%", "0", "-3%", "100.1", "3%%", "3,5", "NaN", "0.0001"] {
        assert!(read(text).is_err(), "{text}");
    }
}
