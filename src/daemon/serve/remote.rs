//! The requests of the control socket that another server answers.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use tokio::time::timeout;

use crate::daemon::Daemon;
use crate::daemon::api::{Echoed, LinkRates, Links, PortRates, Probed, Refused};
use crate::daemon::control::Answer;
use crate::forwarding::{RouteEntry, RouteTable};
use crate::topology::{Fabric, Port, Server};
use crate::wire::control::{Echo, LinkFigures, LinkReport};

pub async fn probe(
    daemon: &Daemon,
    to: &str,
    flow: u32,
    limit: u8,
    wait: Duration,
) -> Result<Probed> {
    let fabric = daemon.config().fabric();
    let table = daemon.routes.table();
    let (to, route) = resolve(&table, to, flow)?;
    check_exists(daemon, to).await?;
    let echo = timeout(wait, daemon.control.probe(to, flow, limit)).await;
    let echo = echo.ok().transpose()?.map(|(from, echo, time)| {
        let port = Some(echo.arrival).filter(|_| echo.hops > 0);
        Echoed {
            server: fabric.name(from),
            hops: echo.hops,
            port,
            switch: port.map(|port| fabric.switch_name(fabric.cable(from, port).0)),
            seconds: time.as_secs_f64(),
            blocked: echo.blocked.map(|server| fabric.name(server)),
        }
    });
    Ok(Probed {
        source: fabric.name(daemon.config().identity),
        destination: fabric.name(to),
        prefix: route.map(|it| it.prefix),
        has_no_holder: route.is_some_and(|it| it.nearest.is_empty()),
        echo,
    })
}

pub async fn links(daemon: &Daemon, of: &str, wait: Duration) -> Result<Links> {
    let addressing = daemon.config().addressing;
    let server = addressing
        .parse_server(of)
        .map_err(|error| Refused(error.to_string()))?;
    check_exists(daemon, server).await?;
    let Ok(answer) = timeout(wait, daemon.control.query_links(server)).await else {
        return Ok(Links::Silent);
    };
    let fabric = addressing.fabric();
    Ok(match answer? {
        Answer::Links(report) => describe(fabric, server, &report),
        Answer::Echo(
            _,
            Echo {
                blocked: Some(next),
                too_old: true,
                ..
            },
        ) => Links::TooOld {
            server: fabric.name(next),
        },
        Answer::Echo(..) => Links::Unreachable,
    })
}

fn describe(fabric: Fabric, server: Server, report: &LinkReport) -> Links {
    let switch = |port| fabric.cable(server, port).0;
    let port = |port: Port| PortRates {
        port,
        switch: fabric.switch_name(switch(port)),
        sent_bits_per_second: report.ports[port.index()].sent,
        received_bits_per_second: report.ports[port.index()].received,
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
    Links::Answered {
        server: fabric.name(server),
        ports: Port::BOTH.map(port).into(),
        links: report.links.iter().map(link).collect(),
    }
}

async fn check_exists(daemon: &Daemon, server: Server) -> Result<()> {
    let exists = daemon
        .control
        .ask(move |it, _| it.node.members().check(server));
    exists.await?.map_err(|error| Refused(error.to_string()))?;
    Ok(())
}

/// The server that a flow to `text` goes to, and the route if it takes one.
fn resolve<'a>(
    table: &'a RouteTable,
    text: &str,
    flow: u32,
) -> Result<(Server, Option<RouteEntry<'a>>), Refused> {
    let address = text.trim().parse().ok();
    if let Some(entry) = address.and_then(|address| table.route_to(address)) {
        return Ok((entry.holder_for(flow), Some(entry)));
    }
    let covers = |prefix: IpNet| address.is_some_and(|it: IpAddr| prefix.contains(&it));
    let refused = table.refused.iter().find(|it| covers(it.prefix));
    match table.addressing().parse_server(text) {
        Ok(server) => Ok((server, None)),
        Err(error) if let Some(it) = refused => Err(Refused(format!(
            "{error}, and the announcement of {} is refused: {}",
            it.prefix,
            it.reason.explanation()
        ))),
        Err(error) if address.is_some() => Err(Refused(format!(
            "{error}, and no route leads to it: see `dpillar routes`"
        ))),
        Err(error) => Err(Refused(error.to_string())),
    }
}
