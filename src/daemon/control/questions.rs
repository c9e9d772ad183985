//! Questions to other servers, and the wait for their answers.

use anyhow::{Result, bail};
use tokio::sync::oneshot;

use super::{Control, Handle};
use crate::protocol::{Node, Time};
use crate::topology::Server;
use crate::wire::control::{Echo, LinkReport};

pub enum Answer {
    /// From this server.
    Echo(Server, Echo),
    Links(LinkReport),
}

impl Handle {
    /// Sends a probe, and waits for ever for who echoes it and how long that takes.
    pub async fn probe(&self, to: Server, flow: u32, limit: u8) -> Result<(Server, Echo, Time)> {
        let send = move |node: &mut Node, id, now| node.probe(to, flow, id, limit, now);
        match self.put_question(send).await? {
            (Answer::Echo(from, echo), time) => Ok((from, echo, time)),
            (Answer::Links(_), _) => bail!("a probe was answered with a report of links"),
        }
    }

    /// Asks a server about its links, and waits for ever for the answer.
    pub async fn query_links(&self, to: Server) -> Result<Answer> {
        let send = move |node: &mut Node, id, now| node.query_links(to, id, now);
        Ok(self.put_question(send).await?.0)
    }

    /// Returns the answer, and how long it took.
    async fn put_question(
        &self,
        send: impl FnOnce(&mut Node, u32, Time) + Send + 'static,
    ) -> Result<(Answer, Time)> {
        let (waiter, answer) = oneshot::channel();
        let send = move |control: &mut Control, now| {
            let id = fastrand::u32(..);
            control.waiting.retain(|_, waiter| !waiter.is_closed());
            control.waiting.insert(id, waiter);
            send(&mut control.node, id, now);
            now
        };
        let sent = self.ask(send).await?;
        let (answer, arrived) = answer.await?;
        Ok((answer, arrived - sent))
    }
}

impl Control {
    pub(super) fn hand_over(&mut self, id: u32, answer: Answer, now: Time) {
        if let Some(waiter) = self.waiting.remove(&id) {
            let _ = waiter.send((answer, now));
        }
    }
}
