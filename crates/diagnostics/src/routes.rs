//! Reports on routes and announcements: the list of `dpillar routes`, and their part of `dpillar
//! status`.

use std::collections::BTreeMap;

use dpillar_forwarding::{
    Holder, HolderState, Learnt, RefusedRoute, RouteEntry, RouteRejection, RouteTable,
};
use dpillar_topology::{Fabric, Server};
use dpillar_wire::control::{Announcement, AnnouncementSource};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Diagnostics;

/// The most prefixes or servers that one sentence names.
const MAX_NAMED: usize = 3;

/// A copy of what only the node knows about routes. The rest of a report is read from the route
/// table, which is done on another thread.
pub struct OwnRoutes {
    me: Server,
    /// The number of announcements by this server.
    announced: usize,
    /// The number of announcements by all servers.
    in_fabric: usize,
    /// This server's prefixes that its policy or a limit keeps from being announced.
    refused: Vec<(Announcement, RouteRejection)>,
    /// The number of prefixes past the server's limit that were not even read from the host.
    left_out: usize,
    /// The routes of the announced table that the kernel would not carry, by the cause.
    withheld: BTreeMap<String, Vec<IpNet>>,
    /// The other prefixes that it would not carry, for which this server is the last resort.
    last_resort: BTreeMap<String, Vec<IpNet>>,
    /// This server's prefixes that are held back for flapping.
    damped: Vec<Announcement>,
}

/// The JSON of `dpillar routes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteList {
    pub routes: Vec<ListedRoute>,
    pub refused: Vec<ListedRefusal>,
    /// This server's prefixes that are held back for flapping.
    pub damped: Vec<ListedRefusal>,
}

/// A prefix and its holders, the best first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedRoute {
    pub prefix: IpNet,
    pub holders: Vec<ListedHolder>,
}

/// One holder of a listed prefix.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedHolder {
    pub server: String,
    /// Hops from this server while nothing is broken. `None` if the holder does not exist.
    pub distance: Option<u32>,
    pub state: HolderState,
    /// `false` if the holder says that its kernel would not carry the prefix's packets.
    #[serde(default = "yes", skip_serializing_if = "is_yes")]
    pub forwards: bool,
    /// How the holder is known: from `routes` on this server, or from the holder's own `prefixes`,
    /// `address` or `table`.
    pub source: String,
    /// Whether the holder gets some of this server's flows.
    pub selected: bool,
}

fn yes() -> bool {
    true
}

fn is_yes(value: &bool) -> bool {
    *value
}

/// A prefix that `server` has, but that is not in the route table, and why not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedRefusal {
    pub prefix: IpNet,
    pub server: String,
    pub source: String,
    pub reason: String,
}

/// The part of `dpillar status` that is about routes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RouteStatus {
    /// The number of prefixes that have a reachable holder.
    pub reachable: usize,
    /// The number of prefixes in `routes` that have none.
    pub configured_without_holder: usize,
    /// The number of prefixes that are only announced, and have none.
    pub announced_without_holder: usize,
    /// The number of announcements by this server.
    pub announced_here: usize,
    /// The number of announcements by all servers.
    pub announced_in_fabric: usize,
    /// The number of this server's prefixes that are held back for flapping.
    pub damped: usize,
    /// The number of refused prefixes for each reason that occurs.
    pub refused: BTreeMap<String, usize>,
    /// What is amiss but is not this server's to put right, one sentence each.
    pub warnings: Vec<String>,
}

impl Diagnostics<'_> {
    /// Copies out what the reports on routes need from the node.
    pub fn own_routes(&self) -> OwnRoutes {
        let origin = self.routes.origin();
        let database = self.routes.announcements();
        let me = self.settings.identity;
        let [mut withheld, mut last_resort] = [const { BTreeMap::<_, Vec<_>>::new() }; 2];
        for (&prefix, cause) in &origin.on_host.not_forwarded {
            let by_cause = if origin.is_last_resort(prefix) {
                &mut last_resort
            } else {
                &mut withheld
            };
            by_cause.entry(cause.clone()).or_default().push(prefix);
        }
        OwnRoutes {
            me,
            withheld,
            last_resort,
            announced: database
                .pages_of(me)
                .map(|page| page.announcements.len())
                .sum(),
            in_fabric: database.announcement_count(),
            refused: [&origin.refused_by_policy[..], &origin.refused_by_limit].concat(),
            left_out: origin.on_host.left_out,
            damped: origin.damped().collect(),
        }
    }
}

impl OwnRoutes {
    /// What must be put right on this server, one sentence each.
    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for reason in RouteRejection::ALL {
            let unread = self.unread_count(reason);
            if let Some(prefixes) = summarize_list(self.refused_for(reason), unread) {
                let cause = reason.explanation();
                problems.push(format!("cannot announce {prefixes}: {cause}"));
            }
        }
        for (cause, prefixes) in &self.withheld {
            let prefixes = summarize_list(prefixes.iter(), 0);
            problems.extend(prefixes.map(|it| format!("cannot announce {it}: {cause}")));
        }
        problems
    }

    /// Counts the routes and the refusals, and words the warnings.
    pub fn status(&self, table: &RouteTable) -> RouteStatus {
        let without_holder = || table.entries().filter(|entry| entry.nearest.is_empty());
        // A server that is starting has yet to reach anybody, so it does not warn.
        let configured_without_holder: Vec<IpNet> = without_holder()
            .filter(|entry| table.is_complete && entry.is_configured())
            .map(|entry| entry.prefix)
            .collect();
        RouteStatus {
            reachable: table.entries().len() - without_holder().count(),
            configured_without_holder: configured_without_holder.len(),
            announced_without_holder: without_holder()
                .filter(|entry| !entry.is_configured())
                .count(),
            announced_here: self.announced,
            announced_in_fabric: self.in_fabric,
            damped: self.damped.len(),
            refused: self.refusal_counts(table),
            warnings: self.warnings(table, &configured_without_holder),
        }
    }

    /// The reply to `dpillar routes`.
    pub fn list(&self, table: &RouteTable) -> RouteList {
        let fabric = table.addressing().fabric();
        let refusal = |prefix, server, learnt: Learnt, reason: &str| ListedRefusal {
            prefix,
            server: fabric.name(server),
            source: learnt.label().into(),
            reason: reason.into(),
        };
        let own = |announcement: &Announcement, reason| {
            let learnt = Learnt::Announced(announcement.source);
            refusal(announcement.prefix, self.me, learnt, reason)
        };
        let of_another = |route: &RefusedRoute| {
            let Holder { server, learnt, .. } = route.holder;
            refusal(route.prefix, server, learnt, route.reason.label())
        };
        let refused_here = self
            .refused
            .iter()
            .map(|(announcement, reason)| own(announcement, reason.label()));
        let withheld = self.withheld.values().flatten().map(|&prefix| {
            let learnt = Learnt::Announced(AnnouncementSource::TABLE);
            refusal(
                prefix,
                self.me,
                learnt,
                RouteRejection::NotForwarded.label(),
            )
        });
        RouteList {
            routes: table
                .entries()
                .map(|entry| listed_route(entry, fabric))
                .collect(),
            refused: refused_here
                .chain(withheld)
                .chain(table.refused.iter().map(of_another))
                .collect(),
            damped: self
                .damped
                .iter()
                .map(|announcement| own(announcement, "flapping"))
                .collect(),
        }
    }

    /// Counts this server's own refused prefixes together with those that it refuses from others.
    fn refusal_counts(&self, table: &RouteTable) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        let by_cause = self.withheld.values().chain(self.last_resort.values());
        let not_forwarded = by_cause.map(Vec::len).sum();
        if not_forwarded > 0 {
            counts.insert(RouteRejection::NotForwarded.label().into(), not_forwarded);
        }
        for reason in RouteRejection::ALL {
            let count = refused_routes(table, reason).count()
                + self.refused_for(reason).count()
                + self.unread_count(reason);
            if count > 0 {
                counts.insert(reason.label().into(), count);
            }
        }
        counts
    }

    fn warnings(&self, table: &RouteTable, without_holder: &[IpNet]) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some(prefixes) = summarize_list(without_holder.iter(), 0) {
            warnings.push(format!(
                "no holder of {prefixes} can be reached: see `dpillar routes` and `dpillar faults`"
            ));
        }
        for (cause, prefixes) in &self.last_resort {
            let prefixes = summarize_list(prefixes.iter(), 0);
            warnings
                .extend(prefixes.map(|it| format!("leaving {it} to any other holder: {cause}")));
        }
        let damped = self.damped.iter().map(|announcement| announcement.prefix);
        if let Some(prefixes) = summarize_list(damped, 0) {
            warnings.push(format!(
                "holding back {prefixes} for flapping: a prefix is announced again once it has stayed for a few seconds"
            ));
        }
        let fabric = table.addressing().fabric();
        for reason in RouteRejection::ALL {
            let refused = refused_routes(table, reason).map(|route| AnnouncedPrefix {
                prefix: route.prefix,
                server: route.holder.server,
                fabric,
            });
            if let Some(prefixes) = summarize_list(refused, 0) {
                warnings.push(format!("refusing {prefixes}: {}", reason.explanation()));
            }
        }
        warnings
    }

    /// This server's own prefixes that are refused for `reason`.
    fn refused_for(&self, reason: RouteRejection) -> impl Iterator<Item = IpNet> {
        let refused = self.refused.iter().filter(move |(_, why)| *why == reason);
        refused.map(|(announcement, _)| announcement.prefix)
    }

    /// How many further prefixes are refused for `reason`, which were never read and so cannot be
    /// named.
    fn unread_count(&self, reason: RouteRejection) -> usize {
        match reason {
            RouteRejection::ServerLimit => self.left_out,
            _ => 0,
        }
    }
}

/// A prefix and the server that announces it. It is formatted only if a sentence names it, which
/// spares that work for the thousands that may only be counted.
struct AnnouncedPrefix {
    prefix: IpNet,
    server: Server,
    fabric: Fabric,
}

impl std::fmt::Display for AnnouncedPrefix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} from {}", self.prefix, self.fabric.name(self.server))
    }
}

/// The announcements that this server's policy keeps out of the table for `reason`.
fn refused_routes(
    table: &RouteTable,
    reason: RouteRejection,
) -> impl Iterator<Item = &RefusedRoute> {
    table
        .refused
        .iter()
        .filter(move |route| route.reason == reason)
}

fn listed_route(entry: RouteEntry, fabric: Fabric) -> ListedRoute {
    let mut holders = entry.holders.to_vec();
    holders.sort_by_key(|holder| (holder.state, !holder.forwards, holder.distance));
    let listed = |holder: Holder| ListedHolder {
        server: fabric.name(holder.server),
        distance: holder.distance,
        state: holder.state,
        forwards: holder.forwards,
        source: holder.learnt.label().into(),
        selected: entry.nearest.binary_search(&holder.server).is_ok(),
    };
    ListedRoute {
        prefix: entry.prefix,
        holders: holders.into_iter().map(listed).collect(),
    }
}

/// Names the first few items and counts the rest. `unnamed` is a number of further prefixes that
/// are counted though they are not among the items. `None` if there is nothing at all.
fn summarize_list(
    mut items: impl Iterator<Item = impl ToString>,
    unnamed: usize,
) -> Option<String> {
    let named = Vec::from_iter(items.by_ref().take(MAX_NAMED).map(|item| item.to_string()));
    match (named.is_empty(), items.count() + unnamed) {
        (true, 0) => None,
        (true, more) => Some(format!("{more} prefixes")),
        (false, 0) => Some(named.join(", ")),
        (false, more) => Some(format!("{} and {more} more", named.join(", "))),
    }
}
