//! Keeps the route table in the programs' two longest-prefix-match (LPM) tries.
//!
//! Writing an entry costs a system call on the control thread, which must also send hellos on time.
//! So a new table is compared with what the tries hold, and only the difference is written, a batch
//! at a time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{MapData, MapError};
use dpillar_config::MAX_HOLDERS;
use dpillar_forwarding::{MAX_IN_FABRIC, RouteTable, Time};
use dpillar_topology::Server;
use dpillar_wire::Kind;
use ipnet::IpNet;

/// The most entries in each trie. The database of announcements stores up to twice the fabric's
/// limit, and during a change the old entries and the new ones are both there. A trie takes memory
/// only for what it holds.
pub const CAPACITY: u32 = 2 * (2 * MAX_IN_FABRIC + MAX_HOLDERS) as u32;
/// The most equally near holders that the programs choose among. They leave a prefix that has more
/// to the daemon.
const MAX_NEAREST: usize = 16;
/// The entries written in one batch, which takes well under a millisecond.
const BATCH_SIZE: usize = 256;
/// The pause between two batches.
const BATCH_GAP: Duration = Duration::from_micros(200);
/// The pause before the entries that the kernel has refused are tried again.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// `struct route_key` without its prefix length: the holder, the kind of address, and the address.
type KeyBytes = [u8; 4 + 4 + 16];
/// `struct nearest`: the number of nearest holders, and then up to [`MAX_NEAREST`] of them.
type Nearest = [u32; 1 + MAX_NEAREST];

/// The two tries, each with a record of what has been written to it.
pub struct RouteTries {
    /// Maps each prefix that has a reachable holder to its nearest holders.
    routes: LpmTrie<MapData, KeyBytes, Nearest>,
    written_routes: BTreeMap<IpNet, Nearest>,
    /// Has a key for each pair of a holder and a prefix, to check that a server may use an address.
    holders: LpmTrie<MapData, KeyBytes, u32>,
    written_holders: BTreeSet<(IpNet, Server)>,
    /// The route table that `updates` lead to.
    planned_for: Option<Arc<RouteTable>>,
    /// The updates that are still to be made, in order.
    updates: VecDeque<TrieUpdate>,
    /// When to write the next batch, or to try again after a failure.
    due: Time,
    /// The kernel has refused an update of the present plan.
    has_failed: bool,
    /// The tries lack something that the kernel refused, so the programs must not use them.
    pub is_incomplete: bool,
}

/// A change to one entry of a trie.
enum TrieUpdate {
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
            updates: VecDeque::new(),
            due: Time::MAX,
            has_failed: false,
            is_incomplete: false,
        })
    }

    /// Brings the tries one batch closer to `table`, if that is new or a batch is due. Returns when
    /// to be called again, which is `Time::MAX` once the tries match it.
    pub fn write_next_batch(&mut self, table: &Arc<RouteTable>, now: Time) -> Time {
        let is_new = !self.is_planned_for(table);
        if !is_new && now < self.due {
            return self.due;
        }
        if is_new || self.updates.is_empty() {
            self.updates = self.plan(table);
            self.planned_for = Some(table.clone());
            self.has_failed = false;
        }
        for _ in 0..BATCH_SIZE {
            if let Some(update) = self.updates.pop_front() {
                self.has_failed |= self.apply(update).is_err();
            }
        }
        // Tries that are incomplete stay so until a whole plan has been written without a failure.
        self.is_incomplete = self.has_failed || (self.is_incomplete && !self.updates.is_empty());
        self.due = if !self.updates.is_empty() {
            now + BATCH_GAP
        } else if self.has_failed {
            now + RETRY_AFTER
        } else {
            Time::MAX
        };
        self.due
    }

    /// Whether the tries have yet to get some of `table`.
    pub fn lags_behind(&self, table: &Arc<RouteTable>) -> bool {
        !self.is_planned_for(table) || !self.updates.is_empty()
    }

    fn is_planned_for(&self, table: &Arc<RouteTable>) -> bool {
        let planned_for = self.planned_for.as_ref();
        planned_for.is_some_and(|planned| Arc::ptr_eq(planned, table))
    }

    /// The updates that make the tries match `table`, in an order that misroutes no packet.
    ///
    /// Holders are added before flows are sent to them, and removed last. A route is added before
    /// one that it replaces is removed, and before one that covers it and would take its packets.
    fn plan(&self, table: &RouteTable) -> VecDeque<TrieUpdate> {
        let mut holders = Vec::new();
        let mut routes = Vec::new();
        for entry in table.entries() {
            for holder in entry.holders {
                holders.push((entry.prefix, holder.server));
            }
            if !entry.nearest.is_empty() {
                routes.push((entry.prefix, encode(entry.nearest)));
            }
        }
        let holders = BTreeSet::from_iter(holders);
        let routes = BTreeMap::from_iter(routes);
        let mut updates = VecDeque::new();
        for &(prefix, server) in holders.difference(&self.written_holders) {
            updates.push_back(TrieUpdate::AddHolder(prefix, server));
        }
        self.plan_routes(&routes, &mut updates);
        for &(prefix, server) in self.written_holders.difference(&holders) {
            updates.push_back(TrieUpdate::RemoveHolder(prefix, server));
        }
        updates
    }

    /// Appends the updates that turn the written routes into `routes`.
    fn plan_routes(&self, routes: &BTreeMap<IpNet, Nearest>, updates: &mut VecDeque<TrieUpdate>) {
        // Both maps are in the order of their prefixes, so one pass compares them.
        let mut written = self.written_routes.iter().peekable();
        let mut unwanted = Vec::new();
        let mut new_routes = Vec::new();
        for (prefix, nearest) in routes {
            while let Some((&earlier, _)) = written.next_if(|&(old, _)| old < prefix) {
                unwanted.push(earlier);
            }
            if written.next_if(|&(old, _)| old == prefix) != Some((prefix, nearest)) {
                new_routes.push(TrieUpdate::SetRoute(*prefix, *nearest));
            }
        }
        unwanted.extend(written.map(|(&prefix, _)| prefix));
        // In reverse order, each prefix comes before those that cover it.
        updates.extend(new_routes.into_iter().rev());
        updates.extend(unwanted.into_iter().map(TrieUpdate::RemoveRoute));
    }

    /// Makes one update in the kernel and, if that succeeds, in the record of what is written.
    fn apply(&mut self, update: TrieUpdate) -> Result<(), MapError> {
        match update {
            TrieUpdate::SetRoute(prefix, nearest) => {
                self.routes.insert(&key(Server(0), prefix), nearest, 0)?;
                self.written_routes.insert(prefix, nearest);
            }
            TrieUpdate::RemoveRoute(prefix) => {
                self.routes.remove(&key(Server(0), prefix))?;
                self.written_routes.remove(&prefix);
            }
            TrieUpdate::AddHolder(prefix, server) => {
                self.holders.insert(&key(server, prefix), 0, 0)?;
                self.written_holders.insert((prefix, server));
            }
            TrieUpdate::RemoveHolder(prefix, server) => {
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

/// The key of a prefix under a holder. In the trie of routes, the holder is always server 0.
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
    // The holder and the kind are always matched in full.
    let matched_bits = 8 * ADDRESS_AT as u32 + u32::from(prefix.prefix_len());
    Key::new(matched_bits, bytes)
}
