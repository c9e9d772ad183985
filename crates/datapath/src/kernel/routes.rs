//! Keeps the route table in the programs' longest-prefix-match (LPM) trie.
//!
//! Writing an entry costs a system call on the control thread, which must also send hellos on time.
//! So a new table is compared with what the trie holds, and only the difference is written, a batch
//! at a time.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{MapData, MapError};
use dpillar_config::MAX_HOLDERS;
use dpillar_forwarding::{MAX_IN_FABRIC, RouteEntry, RouteTable, Time};
use dpillar_wire::{Kind, fold};
use ipnet::IpNet;

use super::layout::{Holders, NO_SERVER};

/// The most entries in the trie. The database of announcements stores up to twice the fabric's
/// limit, and during a change the old entries and the new ones are both there. A trie takes memory
/// only for what it holds.
pub const CAPACITY: u32 = 2 * (2 * MAX_IN_FABRIC + MAX_HOLDERS) as u32;
/// The entries written in one batch, which takes well under a millisecond.
const BATCH_SIZE: usize = 256;
/// The pause between two batches.
const BATCH_GAP: Duration = Duration::from_micros(200);
/// The pause before the entries that the kernel has refused are tried again.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// `struct route_key` without its prefix length: the kind of address, and the address.
type KeyBytes = [u8; 4 + 16];
type ValueBytes = [u8; size_of::<Holders>()];

/// The trie, with a record of what has been written to it.
pub struct RouteTrie {
    /// Maps each prefix that has a reachable holder to its holders.
    trie: LpmTrie<MapData, KeyBytes, ValueBytes>,
    /// The [`fingerprint`] of each entry, which takes far less memory than a copy.
    written: BTreeMap<IpNet, u64>,
    /// The route table that `updates` lead to.
    planned_for: Option<Arc<RouteTable>>,
    /// The updates that are still to be made, in order.
    updates: VecDeque<TrieUpdate>,
    /// When to write the next batch, or to try again after a failure.
    due: Time,
    /// The kernel has refused an update of the present plan.
    has_failed: bool,
    /// The trie lacks something that the kernel refused, so the programs must not use it.
    pub is_incomplete: bool,
}

/// A change to one entry of the trie.
enum TrieUpdate {
    /// The prefix, with its entry's fingerprint and its value.
    Set(IpNet, u64, Box<ValueBytes>),
    Remove(IpNet),
}

impl RouteTrie {
    pub(super) fn take_from(object: &mut Ebpf) -> Result<Self> {
        let map = object.take_map("dp_routes");
        Ok(Self {
            trie: map.context("the map of routes is missing")?.try_into()?,
            written: BTreeMap::new(),
            planned_for: None,
            updates: VecDeque::new(),
            due: Time::MAX,
            has_failed: false,
            is_incomplete: false,
        })
    }

    /// Brings the trie one batch closer to `table`, if that is new or a batch is due. Returns when
    /// to be called again, which is `Time::MAX` once the trie matches it.
    pub fn write_next_batch(&mut self, table: &Arc<RouteTable>, now: Time) -> Time {
        let planned_for = self.planned_for.as_ref();
        let is_new = !planned_for.is_some_and(|planned| Arc::ptr_eq(planned, table));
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
        // A trie that is incomplete stays so until a whole plan has been written without a failure.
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

    /// The updates that make the trie match `table`, in an order that misroutes no packet: a route
    /// is added before one that it replaces is removed, and before one that covers it and would
    /// take its packets.
    fn plan(&self, table: &RouteTable) -> VecDeque<TrieUpdate> {
        // Both are in the order of their prefixes, so one pass compares them.
        let mut written = self.written.iter().peekable();
        let mut updates = VecDeque::new();
        for entry in table.entries().filter(|entry| !entry.nearest.is_empty()) {
            let (prefix, print) = (entry.prefix, fingerprint(entry));
            while let Some((&earlier, _)) = written.next_if(|&(old, _)| *old < prefix) {
                updates.push_back(TrieUpdate::Remove(earlier));
            }
            if written.next_if(|&(old, _)| *old == prefix) != Some((&prefix, &print)) {
                // In reverse order, each prefix comes before those that cover it.
                updates.push_front(TrieUpdate::Set(prefix, print, Box::new(encode(entry))));
            }
        }
        updates.extend(written.map(|(&prefix, _)| TrieUpdate::Remove(prefix)));
        updates
    }

    /// Makes one update in the kernel and, if that succeeds, in the record of what is written.
    fn apply(&mut self, update: TrieUpdate) -> Result<(), MapError> {
        match update {
            TrieUpdate::Set(prefix, print, value) => {
                self.trie.insert(&key(prefix), value, 0)?;
                self.written.insert(prefix, print);
            }
            TrieUpdate::Remove(prefix) => {
                self.trie.remove(&key(prefix))?;
                self.written.remove(&prefix);
            }
        }
        Ok(())
    }
}

/// A hash of all that [`encode`] reads.
fn fingerprint(entry: RouteEntry) -> u64 {
    let mut hasher = DefaultHasher::new();
    entry.nearest.hash(&mut hasher);
    entry
        .holders
        .iter()
        .for_each(|it| it.server.hash(&mut hasher));
    hasher.finish()
}

fn encode(entry: RouteEntry) -> ValueBytes {
    let mut holders = Holders {
        nearest_count: entry.nearest.len() as u32,
        nearest: std::array::from_fn(|at| entry.nearest.get(at).map_or(NO_SERVER, |it| it.0)),
        by_tag: [NO_SERVER; _],
    };
    holders.by_tag[0] = entry.tagged(0).map_or(NO_SERVER, |only| only.0);
    // A tag names the first holder that has it, so that one is written last.
    for holder in entry.holders.iter().rev() {
        holders.by_tag[usize::from(fold::tag(holder.server))] = holder.server.0;
    }
    zerocopy::transmute!(holders)
}

fn key(prefix: IpNet) -> Key<KeyBytes> {
    const ADDRESS_AT: usize = 4;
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
    bytes[..ADDRESS_AT].copy_from_slice(&u32::from(kind.0).to_ne_bytes());
    // The kind is always matched in full.
    let matched_bits = 8 * ADDRESS_AT as u32 + u32::from(prefix.prefix_len());
    Key::new(matched_bits, bytes)
}
