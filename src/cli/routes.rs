//! `routes`: the prefixes that a running daemon knows, and who holds them.

use anyhow::Result;
use dpillar_api::Request;
use dpillar_diagnostics::{ListedHolder, RouteList};
use dpillar_forwarding::HolderState;

use super::options::Client;
use super::output::{self, bad, caution, good};

pub fn run(client: &Client) -> Result<()> {
    let list: RouteList = client.ask(&Request::Routes)?;
    if client.json {
        return output::json(&list);
    }
    let mut rows = Vec::new();
    for route in &list.routes {
        rows.extend(route.holders.iter().map(|holder| {
            let prefix = route.prefix;
            let ListedHolder { server, source, .. } = holder;
            let hops = output::or_dash(holder.distance);
            format!("{prefix}\t{server}\t{hops}\t{source}\t{}", state(holder))
        }));
    }
    rows.extend(list.refused.iter().map(|route| {
        let state = bad(format!("refused: {}", route.reason.replace('_', " ")));
        format!(
            "{}\t{}\t-\t{}\t{state}",
            route.prefix, route.server, route.source
        )
    }));
    rows.extend(list.damped.iter().map(|route| {
        let state = caution("damped");
        format!(
            "{}\t{}\t-\t{}\t{state}",
            route.prefix, route.server, route.source
        )
    }));
    if rows.is_empty() {
        return output::line("no routes: none is configured, and none is announced");
    }
    output::table("PREFIX\tHOLDER\tHOPS\tSOURCE\tSTATE", rows)
}

fn state(holder: &ListedHolder) -> String {
    match (holder.state, holder.selected) {
        (HolderState::Up, true) if !holder.forwards => caution("not forwarding, in use"),
        (HolderState::Up, false) if !holder.forwards => caution("not forwarding"),
        (HolderState::Up, true) => good("in use"),
        (HolderState::Up, false) => "standby".into(),
        (HolderState::Drained, true) => caution("drained, in use"),
        (HolderState::Drained, false) => caution("drained"),
        (HolderState::Unreachable, _) => bad("unreachable"),
    }
}
