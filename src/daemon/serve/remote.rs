//! The control socket's requests that another server answers: probes, and queries about its links.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, bail};
use dpillar_api::{
    InvalidRequest, LinkRates, LinksReply, MAX_PROBE_WAIT, PortRates, ProbeEcho, ProbeResult,
};
use dpillar_forwarding::{Fib, RouteEntry, RouteTable};
use dpillar_protocol::Way;
use dpillar_routing::Routing;
use dpillar_routing::lanes::{self, Lane};
use dpillar_topology::{Fabric, Port, Server};
use dpillar_wire::control::{LinkFigures, LinkReport};
use ipnet::IpNet;
use tokio::time::timeout;

use crate::daemon::control::{ControlMessage, Query, QueryAnswer, QueryReply};
use crate::daemon::state::Daemon;

/// Sends a probe towards `to` with a hop `limit`, and waits at most `wait_ms` for its echo.
pub async fn probe(
    daemon: &Daemon,
    to: &str,
    (flow, lane): (u32, u8),
    limit: u8,
    wait_ms: u64,
) -> Result<ProbeResult> {
    let fabric = daemon.config().fabric();
    let table = daemon.control.ask(ControlMessage::RouteTable).await?;
    let (to, route) = resolve(&table, to, flow)?;
    check_exists(daemon, to).await?;
    let way = Way {
        to,
        flow,
        lane: Lane::from_bits(lane),
    };
    let answer = ask(daemon, Query::Probe { way, limit }, wait_ms).await?;
    let echo = answer.map(|it| describe_echo(fabric, it)).transpose()?;
    Ok(ProbeResult {
        source: fabric.name(daemon.config().identity),
        destination: fabric.name(to),
        prefix: route.map(|route| route.prefix),
        has_no_holder: route.is_some_and(|route| route.nearest.is_empty()),
        lanes: (limit == 0)
            .then(|| two_lanes(&daemon.datapath.fib(), way))
            .flatten(),
        echo,
    })
}

/// The numbers of a flow's two lanes, if this server spreads flows and the fabric has two.
fn two_lanes(fib: &Fib, Way { to, flow, .. }: Way) -> Option<[u8; 2]> {
    let Fib {
        router, outages, ..
    } = fib;
    if router.routing() != Routing::Adaptive {
        return None;
    }
    let pair = lanes::idle_pair(router, outages, fib.identity(), to, flow)?;
    Some(pair.map(|(lane, _)| lane.number()))
}

/// Asks the server that `of` names about its links, and waits at most `wait_ms` for its report.
pub async fn links(daemon: &Daemon, of: &str, wait_ms: u64) -> Result<LinksReply> {
    let addressing = daemon.config().addressing;
    let server = addressing
        .parse_server(of)
        .map_err(|error| InvalidRequest(error.to_string()))?;
    check_exists(daemon, server).await?;
    let Some(answer) = ask(daemon, Query::Links(server), wait_ms).await? else {
        return Ok(LinksReply::Silent);
    };
    let fabric = addressing.fabric();
    Ok(match answer.reply {
        QueryReply::Links(report) => describe_links(fabric, server, &report),
        // A query that cannot be passed on is echoed, as a probe is.
        QueryReply::Echo { .. } => LinksReply::Unreachable,
    })
}

/// Sends a query to another server. Returns `None` if no answer comes within `wait_ms`.
async fn ask(daemon: &Daemon, query: Query, wait_ms: u64) -> Result<Option<QueryAnswer>> {
    let message = |reply| ControlMessage::Query(query, reply);
    let wait = Duration::from_millis(wait_ms).min(MAX_PROBE_WAIT);
    let answer = timeout(wait, daemon.control.ask(message)).await;
    answer.ok().transpose()
}

/// Puts the answer to a probe in the API's terms.
fn describe_echo(fabric: Fabric, answer: QueryAnswer) -> Result<ProbeEcho> {
    let QueryReply::Echo { from, echo } = answer.reply else {
        bail!("a probe was answered with a report of links");
    };
    let port = (echo.hops > 0).then_some(echo.arrival);
    Ok(ProbeEcho {
        server: fabric.name(from),
        hops: echo.hops,
        port,
        switch: port.map(|port| fabric.switch_name(fabric.cable(from, port).0)),
        seconds: answer.round_trip.as_secs_f64(),
        blocked: echo.blocked.map(|server| fabric.name(server)),
    })
}

/// Puts the report of `server` in the API's terms.
fn describe_links(fabric: Fabric, server: Server, report: &LinkReport) -> LinksReply {
    let switch = |port| fabric.cable(server, port).0;
    let port = |port: Port| PortRates {
        port,
        switch: fabric.switch_name(switch(port)),
        sent_bits_per_second: report.ports[port].sent,
        received_bits_per_second: report.ports[port].received,
    };
    let link = |link: &LinkFigures| LinkRates {
        port: link.port,
        switch: fabric.switch_name(switch(link.port)),
        neighbor: fabric.name(fabric.seated(switch(link.port), link.seat).0),
        sent_bits_per_second: link.rates.sent,
        received_bits_per_second: link.rates.received,
        loss_out: link.loss_out.map(f64::from),
        loss_in: link.loss_in.map(f64::from),
    };
    LinksReply::Answered {
        server: fabric.name(server),
        ports: Port::BOTH.map(port).into(),
        links: report.links.iter().map(link).collect(),
    }
}

/// Refuses the request unless the server is in the membership in force.
async fn check_exists(daemon: &Daemon, server: Server) -> Result<()> {
    let members = daemon.control.ask(ControlMessage::Members).await?;
    let exists = members.check(server);
    exists.map_err(|error| InvalidRequest(error.to_string()))?;
    Ok(())
}

/// The server that a flow to the name or address `text` goes to, and the route if one leads there.
fn resolve<'a>(
    table: &'a RouteTable,
    text: &str,
    flow: u32,
) -> Result<(Server, Option<RouteEntry<'a>>), InvalidRequest> {
    let address = text.trim().parse().ok();
    if let Some(entry) = address.and_then(|address| table.route_to(address)) {
        return Ok((entry.holder_for(flow), Some(entry)));
    }
    let covers = |prefix: IpNet| address.is_some_and(|address: IpAddr| prefix.contains(&address));
    let refused = table.refused.iter().find(|refused| covers(refused.prefix));
    match table.addressing().parse_server(text) {
        Ok(server) => Ok((server, None)),
        Err(error) if let Some(refused) = refused => Err(InvalidRequest(format!(
            "{error}, and the announcement of {} is refused: {}",
            refused.prefix,
            refused.reason.explanation()
        ))),
        Err(error) if address.is_some() => Err(InvalidRequest(format!(
            "{error}, and no route leads to it: see `dpillar routes`"
        ))),
        Err(error) => Err(InvalidRequest(error.to_string())),
    }
}
