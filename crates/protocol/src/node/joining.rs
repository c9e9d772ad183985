//! The node's part in a join, and in a retirement.

use dpillar_forwarding::Time;
use dpillar_topology::{MAX_JOINED, Port, Server};
use dpillar_wire::control::{Enrolment, JoinAnswer, JoinRequest, Message};

use super::Node;
use crate::joining::Running;
use crate::membership::{RetireError, Roster};
use crate::output::Output;
use crate::probes::Way;

impl Node {
    pub fn roster(&self) -> &Roster {
        self.membership.roster()
    }

    /// Gives a new node the enrolments that an earlier run has stored.
    pub fn restore_roster(&mut self, enrolments: &[Enrolment]) {
        self.membership.restore(enrolments);
        self.agree_on_members();
        self.cx
            .outputs
            .retain(|it| !matches!(it, Output::Resized(_)));
    }

    /// Removes a member from the whole fabric. If it runs, it drains itself first.
    pub fn retire(&mut self, server: Server, now: Time) -> Result<(), RetireError> {
        self.cx.now = now;
        let ports = self.neighbors.ports().iter();
        let mut linked = ports.flat_map(|port| port.linked_peers());
        if let Some((id, _)) = linked.find(|(_, peer)| peer.hello.roster.is_none()) {
            return Err(RetireError::OldNeighbor(id.server));
        }
        drop(linked);
        self.membership
            .retire(&mut self.cx, self.faults.map().outages(), server)
    }

    /// Passes the request of an applicant that has asked this server on to the registrar.
    pub(super) fn sponsor(&mut self, request: JoinRequest) {
        if self.may_admit() {
            let (outages, me) = (self.faults.map().outages(), self.cx.settings.identity);
            let registrar = Running::new(outages, self.roster(), me).registrar();
            let way = Way::hashed(registrar, request.nonce as u32);
            self.start_request(way, Message::JoinRequest(request), self.cx.now);
        }
    }

    /// Judges a request that `sponsor` has passed on, and sends it the answer.
    pub(super) fn judge(&mut self, sponsor: Server, request: &JoinRequest) {
        if !self.may_admit() {
            return;
        }
        // The last applicant's place may have been entered since the last tick.
        self.agree_on_members();
        let settled_for = self.cx.now.saturating_sub(self.neighbors.settles_at());
        let (cx, outages) = (&mut self.cx, self.faults.map().outages());
        if let Some(verdict) =
            self.registrar
                .judge(cx, &mut self.membership, outages, settled_for, request)
        {
            let nonce = request.nonce;
            let answer = Message::JoinAnswer(JoinAnswer { nonce, verdict });
            self.start_request(Way::hashed(sponsor, nonce as u32), answer, self.cx.now);
        }
    }

    /// Hands an answer to the applicant, which is on one of this server's switches.
    pub(super) fn pass_on_answer(&mut self, answer: JoinAnswer) {
        for port in Port::BOTH {
            self.cx.broadcast(port, Message::JoinAnswer(answer));
        }
    }

    /// A server that is starting does not know yet which members run, and a fabric that has no
    /// place to give is too large to search for them.
    fn may_admit(&mut self) -> bool {
        self.neighbors.is_settled(self.cx.now)
            && self.membership.is_member()
            && self.members().filled() <= MAX_JOINED
            && self.registrar.has_time(&mut self.cx)
    }
}
