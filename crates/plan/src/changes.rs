//! What a plan changes in the one that it replaces: the cables to add, what is refused, and what to
//! warn of.

use std::collections::BTreeSet;

use dpillar_topology::{Fabric, Membership, Port, Server};

use crate::earlier::EarlierPlan;
use crate::error::Error;
use crate::parts;
use crate::plan::Plan;

impl EarlierPlan {
    /// Its servers as servers of `fabric`, if that has the same shape. Open fabrics of the same k
    /// count as such, since their prefixes change no name and no cable.
    pub fn members_in(&self, fabric: Fabric) -> Option<Membership> {
        let (old, members) = (self.plan.fabric(), &self.plan.members);
        if old != fabric && !(old.is_open() && fabric.is_open() && old.k() == fabric.k()) {
            return None;
        }
        let filled = Membership::first(fabric, members.filled()).ok()?;
        let retired = members
            .absent()
            .iter()
            .map(|&it| fabric.at_rank(old.rank(it)));
        filled.without(&Vec::from_iter(retired)).ok()
    }

    /// The NICs that get a new cable in a plan of the same shape. If `--servers` is unchanged, as
    /// when a command is repeated with a forgotten option, those that were listed stay on the list.
    pub fn new_cables(&self, members: &Membership) -> Vec<(Server, Port)> {
        let (old, fabric) = (self.plan.fabric(), members.fabric());
        let Some(before) = self.members_in(fabric) else {
            return Vec::new();
        };
        let is_repeat = members.filled() == before.filled();
        let listed = self.listed_cables.iter().filter(|_| is_repeat);
        let listed = BTreeSet::from_iter(listed.map(|&(server, port)| (old.rank(server), port)));
        let is_new = |&(server, port): &(Server, Port)| {
            !parts::is_cabled_alike(members, &before, server, port)
                || listed.contains(&(fabric.rank(server), port))
        };
        members.cables().filter(is_new).collect()
    }

    /// Refuses a list of hosts that gives one the place, and so the addresses and cables, of another.
    pub fn check_hosts_stay(&self, plan: &Plan) -> Result<(), Error> {
        let (old, new) = (self.plan.fabric(), plan.fabric());
        for (rank, host) in (0..).zip(&plan.hosts).filter(|_| old.k() == new.k()) {
            if let Some(server) = self.plan.server_named(&host.name)
                && self.plan.members.contains(server)
                && old.rank(server) != rank
            {
                let cause = format!(
                    "{} is server {}, number {} in the list, and as number {} it would get other \
                     addresses and cables: add new hosts at the end, and to retire one, keep its \
                     line and give --absent",
                    host.name,
                    old.name(server),
                    old.rank(server) + 1,
                    rank + 1
                );
                return Err(plan.rack.error(&format!("hosts[{rank}]"), cause).into());
            }
        }
        Ok(())
    }

    /// Warnings about what `plan` changes, perhaps by accident: the shape, the prefixes, the keys,
    /// or the retirement of a server.
    pub fn change_warnings(&self, plan: &Plan) -> Vec<String> {
        let members = &self.plan.members;
        let (old, new) = (members.fabric(), plan.fabric());
        let is_same_shape = self.members_in(new).is_some();
        let mut warnings = Vec::new();
        if !is_same_shape {
            let n = match old.is_open() {
                true => String::new(),
                false => format!("--fixed-n -n {} ", old.n()),
            };
            warnings.push(format!(
                "the earlier plan was a {old}, which holds {most} servers: {new} gives them other \
                 addresses, and may need other cables; to go back, give {n}-k {k} --servers {servers}",
                most = old.server_count(),
                k = old.k(),
                servers = members.filled(),
            ));
        }
        let is_back = |&&server: &&Server| {
            !is_same_shape || plan.members.contains(new.at_rank(old.rank(server)))
        };
        let back = members.absent().iter().filter(is_back);
        let back = Vec::from_iter(back.map(|&server| old.name(server))).join(", ");
        if !back.is_empty() {
            warnings.push(format!(
                "{back} was retired, and is no longer: --absent takes the whole list of retired servers"
            ));
        }
        let (before, now) = (&self.placed_keys, &plan.keys());
        if let (Some(signed), Some(signs)) = (before.first(), now.first())
            && !(before.contains(signs) && now.contains(signed))
        {
            warnings.push(format!(
                "the servers change from {signed} to {signs} in one step, and lose each other until \
                 all have changed: roll out [{signed}, {signs}] first, and then [{signs}, {signed}]"
            ));
        }
        let [before, now] = [&self.plan, plan].map(|plan| {
            let prefixes = plan.addressing.prefixes();
            Vec::from_iter(prefixes.map(|prefix| prefix.to_string())).join(" and ")
        });
        if before != now {
            warnings.push(format!("the addresses move from {before} to {now}"));
        }
        warnings
    }
}
