//! The destination and the flow that `ping` and `traceroute` probe.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use dpillar_api::{MAX_PROBE_WAIT, ProbeResult, Request};
use dpillar_diagnostics::RouteList;

use crate::cli::error::usage;
use crate::cli::options::connection::{FiveTuple, FlowOptions};
use crate::cli::options::{Client, duration, endpoint};
use crate::cli::output;

/// The options that `ping` and `traceroute` share.
#[derive(clap::Args)]
pub struct TargetOptions {
    /// A server, as 1:110, dp-1-110 or its address; or an address or prefix that a route leads to
    #[arg(required_unless_present_any = ["tcp", "udp"])]
    destination: Option<String>,
    #[command(flatten)]
    flow: FlowOptions,
    /// How long to wait for each echo, 5s at most
    #[arg(short = 'W', long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    client: Client,
}

/// Where probes go, as which flow, and through which daemon.
pub struct ProbeTarget {
    /// A server's name or an address. The daemon looks it up in the route table that its data path
    /// uses.
    pub destination: String,
    /// The flow hash, which selects the path.
    pub flow: u32,
    /// The connection that the flow hash was computed from, if one was given.
    pub connection: Option<FiveTuple>,
    pub client: Client,
    timeout: Duration,
}

impl TargetOptions {
    /// Validates the options. For a connection, this asks the daemon whether it starts here.
    pub fn resolve(self) -> Result<ProbeTarget> {
        if self.timeout > MAX_PROBE_WAIT {
            return Err(usage(format!("--timeout is {MAX_PROBE_WAIT:?} at most")));
        }
        let (flow, connection) = self.flow.resolve()?;
        let destination = match connection {
            Some(connection) => connection.to.ip().to_string(),
            None => endpoint::server_or_address(&self.destination.unwrap_or_default())?,
        };
        let target = ProbeTarget {
            destination,
            flow,
            connection,
            client: self.client,
            timeout: self.timeout,
        };
        if let Some(connection) = connection {
            target.check_starts_here(connection)?;
        }
        Ok(target)
    }
}

impl ProbeTarget {
    /// Prints the connection that is being followed, if there is one, unless the output is JSON.
    pub fn print_connection(&self) -> Result<()> {
        match self.connection {
            Some(connection) if !self.client.json => output::line(connection),
            _ => Ok(()),
        }
    }

    /// Sends one probe, which is echoed at hop `limit` if it has not arrived by then.
    pub fn probe(&self, limit: u8) -> Result<ProbeResult> {
        self.probe_in_lane(0, limit)
    }

    /// The same along one of the [`ProbeResult::lanes`].
    pub fn probe_in_lane(&self, lane: u8, limit: u8) -> Result<ProbeResult> {
        self.probe_to(self.destination.clone(), lane, limit)
    }

    /// The arguments that name this target to `ping` or `traceroute`.
    pub fn arguments(&self) -> String {
        let destination = output::shell_word(&self.destination);
        match (self.connection, self.flow) {
            (Some(connection), _) => connection.options(),
            (None, 0) => destination,
            (None, flow) => format!("{destination} --flow {flow}"),
        }
    }

    fn probe_to(&self, destination: String, lane: u8, limit: u8) -> Result<ProbeResult> {
        self.client.ask(&Request::Probe {
            destination,
            flow: self.flow,
            lane,
            limit,
            wait_ms: self.timeout.as_millis() as u64,
        })
    }

    /// Refuses a connection whose packets enter the fabric at another server. Probes start at this
    /// one, so they would show a path that those packets never take.
    fn check_starts_here(&self, connection: FiveTuple) -> Result<()> {
        let address = connection.from.ip();
        // A probe of no hops only looks the address up.
        let found = self.probe_to(address.to_string(), 0, 0)?;
        let (here, owner) = (&found.source, &found.destination);
        if owner == here || (found.prefix.is_some() && self.is_holder(here, address)?) {
            return Ok(());
        }
        Err(usage(format!(
            "packets from {address} enter the fabric at {owner}, and this is {here}: run the \
             command there, or give this server's end of the connection first"
        )))
    }

    /// Whether `server` holds any prefix that covers `address`, whether or not it is the longest.
    fn is_holder(&self, server: &str, address: IpAddr) -> Result<bool> {
        let list: RouteList = self.client.ask(&Request::Routes)?;
        let covering = list
            .routes
            .iter()
            .filter(|route| route.prefix.contains(&address));
        let mut holders = covering.flat_map(|route| &route.holders);
        Ok(holders.any(|holder| holder.server == server))
    }
}
