//! The route table, in the programs' two longest-prefix-match tries.
//!
//! Each entry costs a system call, and the control thread makes them. So a new table is compared with
//! what the tries hold, and the difference is written a slice at a time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{MapData, MapError};
use ipnet::IpNet;

use crate::config::MAX_HOLDERS;
use crate::forwarding::RouteTable;
use crate::protocol::{MAX_IN_FABRIC, Time};
use crate::topology::Server;
use crate::wire::Kind;

/// A database stores up to twice the fabric's limit, and during a change the old entries and the new
/// ones are both there. A trie takes memory only for what it holds.
pub const CAPACITY: u32 = 2 * (2 * MAX_IN_FABRIC + MAX_HOLDERS) as u32;
/// The programs choose among so many equally near holders, and leave more to the daemon.
const MAX_NEAREST: usize = 16;
/// Entries written at a time, in well under a millisecond, and the pause after them.
const SLICE: usize = 256;
const SLICE_GAP: Duration = Duration::from_micros(200);
/// The rest after the kernel has refused an entry.
const RETRY: Duration = Duration::from_secs(1);

/// `struct route_key` after its length: the holder, the kind of address, and the address.
type KeyBytes = [u8; 4 + 4 + 16];
/// `struct nearest`: how many holders there are, and then the first of them.
type Nearest = [u32; 1 + MAX_NEAREST];

pub struct RouteTries {
    /// From each prefix that has a reachable holder to its nearest ones.
    routes: LpmTrie<MapData, KeyBytes, Nearest>,
    written_routes: BTreeMap<IpNet, Nearest>,
    /// Has each prefix under each of its holders, to check that a server may use an address.
    holders: LpmTrie<MapData, KeyBytes, u32>,
    written_holders: BTreeSet<(IpNet, Server)>,
    /// The table that `changes` lead to.
    planned_for: Option<Arc<RouteTable>>,
    changes: VecDeque<Change>,
    /// When to go on, or to try again after a failure.
    due: Time,
    has_failed: bool,
    /// The tries lack something that the kernel refused, so the programs must not use them.
    pub is_incomplete: bool,
}

enum Change {
    SetRoute(IpNet, Nearest),
    RemoveRoute(IpNet),
    AddHolder(IpNet, Server),
    RemoveHolder(IpNet, Server),
}

impl RouteTries {
    pub(super) fn take_from(object: &mut Ebpf) -> Result<Self> {
        let mut take = |name| object.take_map(name).context("a map of routes is missing");
        Ok(Self {
            routes: take("dp_routes")?.try_into()?,
            written_routes: BTreeMap::new(),
            holders: take("dp_holders")?.try_into()?,
            written_holders: BTreeSet::new(),
            planned_for: None,
            changes: VecDeque::new(),
            due: Time::MAX,
            has_failed: false,
            is_incomplete: false,
        })
    }

    /// Takes the tries a step towards `table`. Returns when to be called again.
    pub fn follow(&mut self, table: &Arc<RouteTable>, now: Time) -> Time {
        let is_new = !self.is_planned_for(table);
        if !is_new && now < self.due {
            return self.due;
        }
        if is_new || self.changes.is_empty() {
            self.changes = self.plan(table);
            self.planned_for = Some(table.clone());
            self.has_failed = false;
        }
        for _ in 0..SLICE {
            if let Some(change) = self.changes.pop_front() {
                self.has_failed |= self.apply(change).is_err();
            }
        }
        self.is_incomplete = self.has_failed || self.is_incomplete && !self.changes.is_empty();
        self.due = match (self.changes.is_empty(), self.has_failed) {
            (false, _) => now + SLICE_GAP,
            (true, true) => now + RETRY,
            (true, false) => Time::MAX,
        };
        self.due
    }

    /// Whether the tries have yet to get some of `table`.
    pub fn lag_behind(&self, table: &Arc<RouteTable>) -> bool {
        !self.is_planned_for(table) || !self.changes.is_empty()
    }

    fn is_planned_for(&self, table: &Arc<RouteTable>) -> bool {
        let planned_for = self.planned_for.as_ref();
        planned_for.is_some_and(|it| Arc::ptr_eq(it, table))
    }

    /// Holders are added before flows are sent to them, and removed last. A route is added before
    /// one that it replaces is removed, and before one that covers it and would take its packets.
    fn plan(&self, table: &RouteTable) -> VecDeque<Change> {
        let (mut holders, mut routes) = (Vec::new(), Vec::new());
        for entry in table.entries() {
            holders.extend(entry.holders.iter().map(|it| (entry.prefix, it.server)));
            if !entry.nearest.is_empty() {
                routes.push((entry.prefix, encode(entry.nearest)));
            }
        }
        let (holders, routes) = (BTreeSet::from_iter(holders), BTreeMap::from_iter(routes));
        let mut changes = VecDeque::new();
        for &(prefix, server) in holders.difference(&self.written_holders) {
            changes.push_back(Change::AddHolder(prefix, server));
        }
        // Both maps are in the order of their prefixes, so one pass compares them.
        let (mut written, mut unwanted) = (self.written_routes.iter().peekable(), Vec::new());
        let mut new_routes = Vec::new();
        for (prefix, nearest) in &routes {
            while let Some((&earlier, _)) = written.next_if(|it| it.0 < prefix) {
                unwanted.push(earlier);
            }
            if written.next_if(|it| it.0 == prefix) != Some((prefix, nearest)) {
                new_routes.push(Change::SetRoute(*prefix, *nearest));
            }
        }
        changes.extend(new_routes.into_iter().rev());
        unwanted.extend(written.map(|(&prefix, _)| prefix));
        changes.extend(unwanted.into_iter().map(Change::RemoveRoute));
        for &(prefix, server) in self.written_holders.difference(&holders) {
            changes.push_back(Change::RemoveHolder(prefix, server));
        }
        changes
    }

    fn apply(&mut self, change: Change) -> Result<(), MapError> {
        match change {
            Change::SetRoute(prefix, nearest) => {
                self.routes.insert(&key(Server(0), prefix), nearest, 0)?;
                self.written_routes.insert(prefix, nearest);
            }
            Change::RemoveRoute(prefix) => {
                self.routes.remove(&key(Server(0), prefix))?;
                self.written_routes.remove(&prefix);
            }
            Change::AddHolder(prefix, server) => {
                self.holders.insert(&key(server, prefix), 0, 0)?;
                self.written_holders.insert((prefix, server));
            }
            Change::RemoveHolder(prefix, server) => {
                self.holders.remove(&key(server, prefix))?;
                self.written_holders.remove(&(prefix, server));
            }
        }
        Ok(())
    }
}

fn encode(nearest: &[Server]) -> Nearest {
    let mut words = [0; 1 + MAX_NEAREST];
    words[0] = nearest.len() as u32;
    for (word, server) in words[1..].iter_mut().zip(nearest) {
        *word = server.0;
    }
    words
}

fn key(holder: Server, prefix: IpNet) -> Key<KeyBytes> {
    const ADDRESS_AT: usize = 8;
    let mut bytes = KeyBytes::default();
    let kind = match prefix.network() {
        IpAddr::V4(address) => {
            bytes[ADDRESS_AT..][..4].copy_from_slice(&address.octets());
            Kind::IPV4
        }
        IpAddr::V6(address) => {
            bytes[ADDRESS_AT..].copy_from_slice(&address.octets());
            Kind::IPV6
        }
    };
    bytes[..4].copy_from_slice(&holder.0.to_ne_bytes());
    bytes[4..ADDRESS_AT].copy_from_slice(&u32::from(kind.0).to_ne_bytes());
    Key::new(
        8 * ADDRESS_AT as u32 + u32::from(prefix.prefix_len()),
        bytes,
    )
}
