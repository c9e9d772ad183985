//! Probes and link queries to other servers. Each carries a random ID, by which its answer is
//! matched to the task that waits for it.

use std::collections::HashMap;

use dpillar_protocol::{Node, Time, Way};
use dpillar_topology::Server;
use dpillar_wire::control::{Echo, LinkReport};
use tokio::sync::oneshot;

/// A question for another server.
pub enum Query {
    /// A probe that takes the path of a flow, for at most `limit` hops.
    Probe { way: Way, limit: u8 },
    /// Asks a server about its links.
    Links(Server),
}

/// What comes back for a probe or a link query.
pub enum QueryReply {
    /// A probe has ended at the server `from`, or a query could go no further than that.
    Echo {
        from: Server,
        echo: Echo,
    },
    Links(LinkReport),
}

/// A reply, and how long it took.
pub struct QueryAnswer {
    pub reply: QueryReply,
    pub round_trip: Time,
}

/// The queries that await a reply, by ID. There is at most one for each of the control socket's
/// clients, since each new query clears out those that nobody waits for.
#[derive(Default)]
pub struct PendingQueries(HashMap<u32, PendingQuery>);

struct PendingQuery {
    sent: Time,
    waiter: oneshot::Sender<QueryAnswer>,
}

impl PendingQueries {
    /// Has the node send a query under a new ID.
    pub fn send(
        &mut self,
        node: &mut Node,
        query: Query,
        waiter: oneshot::Sender<QueryAnswer>,
        now: Time,
    ) {
        let id = fastrand::u32(..);
        self.0.retain(|_, pending| !pending.waiter.is_closed());
        self.0.insert(id, PendingQuery { sent: now, waiter });
        match query {
            Query::Probe { way, limit } => node.probe(way, id, limit, now),
            Query::Links(server) => node.query_links(server, id, now),
        }
    }

    /// Passes a reply to the task that sent the query `id`, if it is still waiting.
    pub fn deliver(&mut self, id: u32, reply: QueryReply, now: Time) {
        if let Some(PendingQuery { sent, waiter }) = self.0.remove(&id) {
            let round_trip = now - sent;
            let _ = waiter.send(QueryAnswer { reply, round_trip });
        }
    }
}
