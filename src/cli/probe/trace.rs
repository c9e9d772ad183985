//! A path, found hop by hop with probes that each go one hop further.

use anyhow::Result;

use crate::cli::output;
use crate::daemon::api::{Echoed, Probed};
use crate::topology::Port;

/// Probes sent to a hop that does not answer, before the trace ends there.
const ATTEMPTS: usize = 2;

pub struct Trace {
    source: String,
    pub destination: String,
    pub steps: Vec<Echoed>,
    pub failure: Option<String>,
}

impl Trace {
    /// `send` sends one probe that goes no further than the given hop.
    pub fn follow(send: impl Fn(u8) -> Result<Probed>) -> Result<Self> {
        let Probed {
            source,
            destination,
            ..
        } = send(0)?;
        let mut trace = Self {
            source,
            destination,
            steps: Vec::new(),
            failure: None,
        };
        while let Some(last) = trace
            .path()
            .last()
            .filter(|&last| *last != trace.destination)
        {
            let limit = trace.steps.len() as u8 + 1;
            let mut attempts =
                (0..ATTEMPTS).filter_map(|_| send(limit).map(|it| it.echo).transpose());
            trace.failure = match attempts.next().transpose()? {
                Some(echo) if echo.hops == limit => {
                    trace.steps.push(echo);
                    continue;
                }
                Some(echo) => Some(break_at(&echo)),
                None => Some(format!("no echo from beyond {last}")),
            };
            break;
        }
        Ok(trace)
    }

    pub fn path(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.source).chain(self.steps.iter().map(|step| &step.server))
    }

    pub fn print(&self) -> Result<()> {
        let row = |(from, step): (&String, &Echoed)| {
            let to = &step.server;
            let egress = step.port.map(|port| egress_port(from, to, port));
            format!(
                "{}\t{to}\t{}\t{}\t{}\t{}",
                step.hops,
                output::or_dash(egress.map(|port| format!("{from}/{port}"))),
                output::or_dash(step.switch.as_ref()),
                output::or_dash(step.port.map(|port| format!("{to}/{port}"))),
                output::time(step.seconds)
            )
        };
        let first = std::iter::once(format!("0\t{}\t\t\t\t", self.source));
        let rows = first.chain(self.path().zip(&self.steps).map(row));
        let heading = "HOP\tSERVER\tEGRESS NIC\tSWITCH\tINGRESS NIC\tROUND TRIP";
        output::table(heading, rows)
    }
}

/// Why a probe was echoed short of its goal.
pub fn break_at(echo: &Echoed) -> String {
    match &echo.blocked {
        Some(next) => format!(
            "the path breaks at {}, which cannot reach {next}",
            echo.server
        ),
        None => format!("the probe got no further than {}", echo.server),
    }
}

/// The NIC that a hop leaves by, which an echo does not tell. A switch joins the right NICs of one
/// column to the left NICs of the next, so the side changes just when the column does.
fn egress_port(from: &str, to: &str, ingress: Port) -> Port {
    let is_same_column = from.split(':').next() == to.split(':').next();
    match is_same_column {
        true => ingress,
        false => ingress.other(),
    }
}
