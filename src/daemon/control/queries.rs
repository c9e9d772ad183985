//! Probes and link queries to other servers. Each carries a random ID, by which its answer is
//! matched to the task that waits for it.

use anyhow::{Result, bail};
use dpillar_protocol::{Node, Time};
use dpillar_topology::Server;
use dpillar_wire::control::{Echo, LinkReport};
use tokio::sync::oneshot;

use super::{ControlHandle, ControlThread};

/// What comes back for a probe or a link query.
pub enum QueryReply {
    /// A probe has ended at the server `from`, or a query could go no further than that.
    Echo {
        from: Server,
        echo: Echo,
    },
    Links(LinkReport),
}

/// The echo of a probe.
pub struct ProbeReply {
    pub from: Server,
    pub echo: Echo,
    pub round_trip: Time,
}

impl ControlHandle {
    /// Sends a probe and waits for its echo. The caller must set a time-out.
    pub async fn probe(&self, to: Server, flow: u32, limit: u8) -> Result<ProbeReply> {
        let send = move |node: &mut Node, id, now| node.probe(to, flow, id, limit, now);
        match self.send_query(send).await? {
            (QueryReply::Echo { from, echo }, round_trip) => Ok(ProbeReply {
                from,
                echo,
                round_trip,
            }),
            (QueryReply::Links(_), _) => bail!("a probe was answered with a report of links"),
        }
    }

    /// Asks a server about its links and waits for the answer. The caller must set a time-out.
    pub async fn query_links(&self, to: Server) -> Result<QueryReply> {
        let send = move |node: &mut Node, id, now| node.query_links(to, id, now);
        Ok(self.send_query(send).await?.0)
    }

    /// Runs `send` on the control thread with a new ID. Returns the answer, and the round-trip
    /// time.
    async fn send_query(
        &self,
        send: impl FnOnce(&mut Node, u32, Time) + Send + 'static,
    ) -> Result<(QueryReply, Time)> {
        let (waiter, answer) = oneshot::channel();
        let send = move |control: &mut ControlThread, now| {
            let id = fastrand::u32(..);
            control.waiting.retain(|_, waiter| !waiter.is_closed());
            control.waiting.insert(id, waiter);
            send(&mut control.node, id, now);
            now
        };
        let sent = self.call(send).await?;
        let (answer, arrived) = answer.await?;
        Ok((answer, arrived - sent))
    }
}

impl ControlThread {
    /// Passes an answer to the task that sent the query `id`, if it is still waiting.
    pub(super) fn deliver_reply(&mut self, id: u32, answer: QueryReply, now: Time) {
        if let Some(waiter) = self.waiting.remove(&id) {
            let _ = waiter.send((answer, now));
        }
    }
}
