//! Runs applicants, as `dpillar join` does. A machine's left NIC is its applicant's first.

use std::time::Duration;

use dpillar_protocol::Settings;
use dpillar_protocol::joining::Applicant;
use dpillar_topology::{Membership, Port, Server};
use dpillar_wire::control::Enrolment;

use crate::{CableCondition, Sim};

impl Sim {
    /// Starts an applicant on a machine whose daemon does not run.
    pub fn apply(&mut self, at: Server, wanted: Option<Server>) {
        let macs = Port::BOTH.map(|port| self.mac((at, port)));
        let wanted = wanted.map(|server| self.fabric.name(server));
        let keyring = self.settings.keyring.clone();
        let applicant = Applicant::new(keyring, macs, wanted, self.rng.u64(..), self.now);
        self.machines[at.0 as usize].applicant = Some(applicant);
    }

    /// Has every applicant send its requests, and lets `time` pass. Returns those that have been
    /// answered, which then stop.
    pub fn run_applicants(&mut self, time: Duration) -> Vec<(Server, Applicant)> {
        let machines = Vec::from_iter(self.fabric.servers().filter(|&it| self.is_applying(it)));
        for &at in &machines {
            let machine = &mut self.machines[at.0 as usize];
            let applicant = machine.applicant.as_mut().expect("it is applying");
            for port in Port::BOTH {
                let has_carrier = machine.cables[port] != CableCondition::Cut;
                applicant.set_carrier(port.index(), has_carrier, self.now);
            }
            for (port, frame) in Port::BOTH.into_iter().zip(applicant.frames(self.now)) {
                self.transmit(at, port, &frame);
            }
        }
        self.run(time);
        let answered = |at: Server| {
            let applicant = &mut self.machines[at.0 as usize].applicant;
            Some((at, applicant.take_if(|it| it.verdict().is_some())?))
        };
        machines.into_iter().filter_map(answered).collect()
    }

    /// Starts a machine's daemon on a file that `init` or `join` has written, and a stored roster.
    pub fn start_joined(&mut self, at: Server, identity: Server, stored: &[Enrolment]) {
        let members = Membership::first(self.fabric, self.fabric.rank(identity) + 1);
        let settings = Settings {
            identity,
            has_joined: true,
            members: members.unwrap_or(Membership::whole(self.fabric)),
            ..self.settings.clone()
        };
        self.start_as(at, settings);
        self.with(at, |node, _| node.restore_roster(stored));
    }

    /// Exchanges the ports that a machine's two NICs are, with their cables.
    pub fn change_sides(&mut self, at: Server) {
        let machine = &mut self.machines[at.0 as usize];
        machine.macs.reverse();
        machine.cables.reverse();
        self.switching.exchange(Port::BOTH.map(|port| (at, port)));
        for port in Port::BOTH {
            self.with(at, |node, now| node.set_nic(port, None, now));
        }
        for port in Port::BOTH {
            self.set_cable(at, port, self.cable(at, port));
        }
    }

    pub(crate) fn is_applying(&self, at: Server) -> bool {
        self.machines[at.0 as usize].applicant.is_some()
    }
}
