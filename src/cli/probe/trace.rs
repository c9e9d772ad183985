//! Finds a path as IP traceroute does: with probes whose hop limit rises by one each time.

use anyhow::Result;
use dpillar_api::{ProbeEcho, ProbeResult};
use dpillar_topology::Port;

use crate::cli::output;

/// How many probes a hop may leave unanswered before the trace ends there.
const ATTEMPTS: usize = 2;

/// The path that probes took, as far as it could be followed.
pub struct Trace {
    source: String,
    pub destination: String,
    /// The echo from each hop, in order.
    pub steps: Vec<ProbeEcho>,
    /// Why the trace ended before the destination. `None` if it got there.
    pub failure: Option<String>,
}

impl Trace {
    /// Traces a path. `send` sends one probe with the given hop limit.
    pub fn follow(send: impl Fn(u8) -> Result<ProbeResult>) -> Result<Self> {
        let first = send(0)?;
        let mut trace = Self {
            source: first.source,
            destination: first.destination,
            steps: Vec::new(),
            failure: None,
        };
        while trace.failure.is_none() && trace.last_server() != trace.destination {
            let limit = trace.steps.len() as u8 + 1;
            match probe_hop(&send, limit)? {
                Some(echo) if echo.hops == limit => trace.steps.push(echo),
                Some(echo) => trace.failure = Some(describe_break(&echo)),
                None => {
                    trace.failure = Some(format!("no echo from beyond {}", trace.last_server()))
                }
            }
        }
        Ok(trace)
    }

    /// The furthest server that has been reached.
    fn last_server(&self) -> &str {
        self.steps.last().map_or(&self.source, |step| &step.server)
    }

    /// The names of the servers that were reached, starting with the source.
    pub fn path(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.source).chain(self.steps.iter().map(|step| &step.server))
    }

    pub fn print(&self) -> Result<()> {
        let row = |(from, step): (&String, &ProbeEcho)| {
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

/// Probes hop `limit` until an echo comes, up to [`ATTEMPTS`] times.
fn probe_hop(send: impl Fn(u8) -> Result<ProbeResult>, limit: u8) -> Result<Option<ProbeEcho>> {
    for _ in 0..ATTEMPTS {
        if let Some(echo) = send(limit)?.echo {
            return Ok(Some(echo));
        }
    }
    Ok(None)
}

/// Explains an echo that came from a server short of where the probe was sent.
pub fn describe_break(echo: &ProbeEcho) -> String {
    match &echo.blocked {
        Some(next) => format!(
            "the path breaks at {}, which cannot reach {next}",
            echo.server
        ),
        None => format!("the probe got no further than {}", echo.server),
    }
}

/// Infers the NIC that a hop leaves by, which an echo does not report. A switch joins the right
/// NICs of one column to the left NICs of the next, so the side changes exactly when the column
/// does.
fn egress_port(from: &str, to: &str, ingress: Port) -> Port {
    let is_same_column = from.split(':').next() == to.split(':').next();
    if is_same_column {
        ingress
    } else {
        ingress.other()
    }
}
