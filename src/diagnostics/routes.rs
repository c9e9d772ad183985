//! What an operator is told of routes: the list of `dpillar routes`, and the part in `status`.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::forwarding::RouteEntry;
use crate::forwarding::{Holder, HolderState, Learnt, Rejection, RouteTable};
use crate::protocol::Node;
use crate::protocol::{MAX_IN_FABRIC, MAX_PER_SERVER};
use crate::topology::{Fabric, Server};
use crate::wire::control::Announcement;

/// Prefixes or servers that one sentence names.
const NAMED: usize = 3;

/// The node's part of a report. The rest is read from the route table, on another thread.
pub struct OwnRoutes {
    me: Server,
    announced: usize,
    in_fabric: usize,
    refused: Vec<(Announcement, Rejection)>,
    /// Prefixes past the server's limit that were not even read.
    left_out: usize,
    damped: Vec<Announcement>,
    older_neighbors: Vec<Server>,
}

/// The JSON of `dpillar routes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteList {
    pub routes: Vec<ListedRoute>,
    pub refused: Vec<ListedRefusal>,
    /// This server's prefixes that are held back for flapping.
    pub damped: Vec<ListedRefusal>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedRoute {
    pub prefix: IpNet,
    pub holders: Vec<ListedHolder>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedHolder {
    pub server: String,
    pub distance: Option<u32>,
    pub state: HolderState,
    /// The key that it comes from: `routes` here, or there `prefixes`, an `address` or the `table`.
    pub source: String,
    /// It gets some of this server's flows.
    pub selected: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedRefusal {
    pub prefix: IpNet,
    pub server: String,
    pub source: String,
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RouteStatus {
    /// Prefixes that have a reachable holder.
    pub reachable: usize,
    /// Prefixes that have none: those of `routes`, and those that are only announced.
    pub configured_without_holder: usize,
    pub announced_without_holder: usize,
    /// Announcements by this server, and by all servers.
    pub announced_here: usize,
    pub announced_in_fabric: usize,
    pub damped: usize,
    /// By reason, leaving out those that do not occur.
    pub refused: BTreeMap<String, usize>,
    /// What is amiss without being a problem of this server's, one sentence each.
    pub warnings: Vec<String>,
}

impl Node {
    pub fn own_routes(&self) -> OwnRoutes {
        let (origin, database) = (&self.routes().origin, &self.routes().database);
        let me = self.settings().identity;
        let mut older_neighbors = Vec::new();
        if !self.settings().announce.accept.is_empty() {
            older_neighbors.extend(self.neighbors_without_announcements());
            older_neighbors.sort();
            older_neighbors.dedup();
        }
        OwnRoutes {
            me,
            announced: database.pages_of(me).map(|it| it.announcements.len()).sum(),
            in_fabric: database.announcement_count(),
            refused: [&origin.refused_by_policy[..], &origin.refused_by_limit].concat(),
            left_out: origin.on_host.left_out,
            damped: origin.damped().collect(),
            older_neighbors,
        }
    }
}

impl OwnRoutes {
    /// What must be put right on this server or its neighbours, one sentence each.
    pub fn problems(&self, fabric: Fabric) -> Vec<String> {
        let mut problems = Vec::new();
        for reason in Rejection::ALL {
            let unread = self.unread(reason);
            if let Some(prefixes) = name_some(self.refused_for(reason), unread) {
                let cause = reason.explanation();
                problems.push(format!("cannot announce {prefixes}: {cause}"));
            }
        }
        let older = self.older_neighbors.iter().map(|&it| fabric.name(it));
        problems.extend(name_some(older, 0).map(|servers| {
            format!("the daemon on {servers} is too old for announcements, and drops their packets: upgrade it")
        }));
        problems
    }

    pub fn status(&self, table: &RouteTable) -> RouteStatus {
        let lost = || table.entries().filter(|it| it.nearest.is_empty());
        // A server that is starting has yet to reach anybody.
        let orphans = || lost().filter(|it| table.is_complete && it.is_configured());
        let mut status = RouteStatus {
            reachable: table.entries().len() - lost().count(),
            configured_without_holder: orphans().count(),
            announced_without_holder: lost().filter(|it| !it.is_configured()).count(),
            announced_here: self.announced,
            announced_in_fabric: self.in_fabric,
            damped: self.damped.len(),
            ..RouteStatus::default()
        };
        let warnings = &mut status.warnings;
        if let Some(prefixes) = name_some(orphans().map(|it| it.prefix), 0) {
            warnings.push(format!(
                "no holder of {prefixes} can be reached: see `dpillar routes` and `dpillar faults`"
            ));
        }
        if let Some(prefixes) = name_some(self.damped.iter().map(|it| it.prefix), 0) {
            warnings.push(format!(
                "holding back {prefixes} for flapping: a prefix is announced again once it has stayed for a few seconds"
            ));
        }
        let fabric = table.addressing().fabric();
        for reason in Rejection::ALL {
            let heard = || table.refused.iter().filter(|it| it.reason == reason);
            let names = heard().map(|it| (it.prefix, it.holder.server));
            let names = names.map(|(prefix, server)| Announced(prefix, fabric, server));
            if let Some(prefixes) = name_some(names, 0) {
                warnings.push(format!("refusing {prefixes}: {}", reason.explanation()));
            }
            let count = heard().count() + self.refused_for(reason).count() + self.unread(reason);
            if count > 0 {
                status.refused.insert(reason.label().into(), count);
            }
        }
        status
    }

    pub fn list(&self, table: &RouteTable) -> RouteList {
        let fabric = table.addressing().fabric();
        let refusal = |prefix, server, learnt: Learnt, reason: &str| ListedRefusal {
            prefix,
            server: fabric.name(server),
            source: learnt.label().into(),
            reason: reason.into(),
        };
        let own = |it: &Announcement, reason| {
            refusal(it.prefix, self.me, Learnt::Announced(it.source), reason)
        };
        let refused = self.refused.iter().map(|(it, why)| own(it, why.label()));
        let heard = table.refused.iter();
        let heard = heard.map(|it| {
            refusal(
                it.prefix,
                it.holder.server,
                it.holder.learnt,
                it.reason.label(),
            )
        });
        RouteList {
            routes: table.entries().map(|it| listed(it, fabric)).collect(),
            refused: refused.chain(heard).collect(),
            damped: self.damped.iter().map(|it| own(it, "flapping")).collect(),
        }
    }

    fn refused_for(&self, reason: Rejection) -> impl Iterator<Item = IpNet> {
        let refused = self.refused.iter().filter(move |it| it.1 == reason);
        refused.map(|(announcement, _)| announcement.prefix)
    }

    fn unread(&self, reason: Rejection) -> usize {
        match reason {
            Rejection::ServerLimit => self.left_out,
            _ => 0,
        }
    }
}

impl Rejection {
    /// The cause and the cure, to follow the prefixes in a sentence.
    pub fn explanation(self) -> String {
        match self {
            Self::OutsideAccept => "outside this server's announce.accept, which must cover it on every server".into(),
            Self::FabricPrefix => "inside the fabric's own prefix, which is for servers alone: use addresses outside it".into(),
            Self::NotRoutable => "loopback, link-local and multicast addresses cannot be routed".into(),
            Self::VersionOff => "`host` turns that version of IP off".into(),
            Self::ServerLimit => format!("a server announces {MAX_PER_SERVER} prefixes at most: aggregate or filter them"),
            Self::FabricLimit => format!("the fabric has reached its limit of {MAX_IN_FABRIC} announcements: aggregate or filter them"),
        }
    }
}

impl Learnt {
    fn label(self) -> &'static str {
        match self {
            Self::Configured => "routes",
            Self::Announced(source) => source.label(),
        }
    }
}

/// A prefix with the server that announces it, which is named only if it is shown.
struct Announced(IpNet, Fabric, Server);

impl std::fmt::Display for Announced {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} from {}", self.0, self.1.name(self.2))
    }
}

/// The best holder comes first.
fn listed(entry: RouteEntry, fabric: Fabric) -> ListedRoute {
    let mut holders = entry.holders.to_vec();
    holders.sort_by_key(|it| (it.state, it.distance));
    let listed = |holder: Holder| ListedHolder {
        server: fabric.name(holder.server),
        distance: holder.distance,
        state: holder.state,
        source: holder.learnt.label().into(),
        selected: entry.nearest.binary_search(&holder.server).is_ok(),
    };
    ListedRoute {
        prefix: entry.prefix,
        holders: holders.into_iter().map(listed).collect(),
    }
}

/// The first few items and how many more there are, with `unnamed` of them beyond the items.
fn name_some(mut items: impl Iterator<Item = impl ToString>, unnamed: usize) -> Option<String> {
    let named = Vec::from_iter(items.by_ref().take(NAMED).map(|it| it.to_string()));
    match (named.is_empty(), items.count() + unnamed) {
        (true, 0) => None,
        (true, more) => Some(format!("{more} prefixes")),
        (false, 0) => Some(named.join(", ")),
        (false, more) => Some(format!("{} and {more} more", named.join(", "))),
    }
}
