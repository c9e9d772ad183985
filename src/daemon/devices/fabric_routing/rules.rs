//! Compares the daemon's routing rules, and its copies of the host's routes, with the wanted ones,
//! and changes them.

use std::collections::BTreeMap;
use std::io;

use dpillar_sys::netlink::{Device, Netlink, OWNER_MARK, Rule, WholeRoute};
use ipnet::IpNet;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::link::LinkAttribute;

use super::wanted_routes::{Placement, Situation};
use super::wanted_rules::wanted_rules;
use crate::daemon::devices::own_tables::OwnTables;

/// One change to the rules of an IP version.
#[derive(Debug, PartialEq, Eq)]
pub enum RuleChange {
    /// Adds a rule after all others of its priority.
    Add(Rule),
    /// Removes the first rule that is like this one.
    Remove(Rule),
}

/// One change to the table with the copies of the host's routes.
#[derive(Debug, PartialEq, Eq)]
pub enum CopyChange<'a> {
    /// Copies this route, in place of any earlier copy.
    Write(&'a WholeRoute),
    Remove(IpNet),
}

/// The changes that lead from the `present` rules, the host's included, to the `wanted` ones.
///
/// The daemon's rules must come after every rule of the operator's that precedes the main table's.
/// If anything is amiss they are all added anew, before the old ones are removed.
pub fn changes(present: &[Rule], wanted: &[Rule], own: OwnTables) -> Vec<RuleChange> {
    let is_own = |rule: &&Rule| own.has_rule(rule);
    let is_overtaken = |rule: &Rule| {
        // The rules of another fabric's daemon have the kernel's protocol too.
        rule.protocol != libc::RTPROT_KERNEL
            && wanted
                .first()
                .is_some_and(|own| own.priority == rule.priority)
    };
    let mut from_first = present.iter().skip_while(|rule| !is_own(rule));
    if present.iter().filter(is_own).eq(wanted) && !from_first.any(is_overtaken) {
        return Vec::new();
    }
    let additions = wanted.iter().cloned().map(RuleChange::Add);
    let old = present.iter().filter(is_own).cloned();
    additions.chain(old.map(RuleChange::Remove)).collect()
}

/// The changes that lead from the `present` copies to copies of the `wanted` routes.
pub fn copy_changes<'a>(
    present: &BTreeMap<IpNet, WholeRoute>,
    wanted: &BTreeMap<IpNet, &'a WholeRoute>,
) -> Vec<CopyChange<'a>> {
    let is_copied = |route: &WholeRoute| {
        let copy = present.get(&route.route.prefix);
        copy.is_some_and(|copy| copy.description == route.description)
    };
    let missing = wanted.values().copied().filter(|route| !is_copied(route));
    let unwanted = present.keys().filter(|prefix| !wanted.contains_key(prefix));
    let removals = unwanted.copied().map(CopyChange::Remove);
    missing.map(CopyChange::Write).chain(removals).collect()
}

/// Brings the kernel into line with a placement. A failure in one step does not keep the others
/// from being tried, and the first is returned.
pub fn reconcile(
    netlink: &Netlink,
    host: &Device,
    situation: Situation,
    placement: &Placement,
) -> io::Result<()> {
    let own = situation.own;
    let mut grouped = Ok(());
    let has_rules = !placement.contested.is_empty() || !placement.last_defaults.is_empty();
    if has_rules && host.group != own.host {
        let group = LinkAttribute::Group(own.host);
        let change = LinkUnspec::new_with_index(host.index).append_extra_attribute(group);
        grouped = netlink.set(change.build());
    }
    let copied = reconcile_copies(netlink, own.host, &placement.contested);
    let [ipv4, ipv6] = [true, false].map(|ipv4| {
        let wanted = wanted_rules(situation, placement, ipv4);
        // After a failure to add a rule, the old ones stay.
        let mut changes = changes(&netlink.rules(ipv4)?, &wanted, own).into_iter();
        changes.try_for_each(|change| match change {
            RuleChange::Add(rule) => netlink.add_rule(&rule),
            RuleChange::Remove(rule) => netlink.remove_rule(&rule),
        })
    });
    grouped.and(copied).and(ipv4).and(ipv6)
}

fn reconcile_copies(
    netlink: &Netlink,
    table: u32,
    wanted: &BTreeMap<IpNet, &WholeRoute>,
) -> io::Result<()> {
    let mut present = BTreeMap::new();
    netlink.for_each_route(table, OWNER_MARK, |route, message| {
        present.insert(route.prefix, WholeRoute::read(route, message));
    })?;
    let mut outcome = Ok(());
    for change in copy_changes(&present, wanted) {
        outcome = outcome.and(match change {
            CopyChange::Write(route) => netlink.copy_route(route, table),
            CopyChange::Remove(prefix) => netlink.remove_copy(prefix, table),
        });
    }
    outcome
}
