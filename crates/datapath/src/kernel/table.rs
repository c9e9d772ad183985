//! Writes the hash table in the programs' FIB, in which they look up senders, broken links, and
//! drained and retired servers.
//!
//! It uses open addressing with linear probing, and Fibonacci hashing. `find_slot` in `bpf/maps.h`
//! reads it.

use std::sync::atomic::Ordering::Relaxed;

use dpillar_forwarding::{Fib, Sender};
use dpillar_routing::outages::Outages;
use dpillar_topology::{PerPort, SeatSet, Switch};
use rustc_hash::FxHashMap;

use super::layout::{KernelFib, TABLE_SLOTS, TableSlot, store_bytes};

/// The programs probe at most this many slots, from a key's home slot on.
const MAX_PROBES: usize = 16;
/// The table is kept at most a quarter full, so that it has next to no long runs of used slots.
const SLOTS_PER_ENTRY: usize = 4;

// A key has its kind in the highest 16 bits, and its subject in the 48 below.
/// A MAC address or a fabric address that frames are accepted from, with one kind for each port.
/// The value's first 32 bits are that neighbour's seat, and the next 32 its server.
const SENDER: PerPort<u64> = [1 << 48, 2 << 48];
/// A damaged switch, identified by the server in its first seat. The value is a set of seats that
/// all reach each other. By default, any other seat reaches none.
const SWITCH: u64 = 3 << 48;
/// A seat of a damaged switch that departs from that default: the seat above the 32 bits of the
/// switch. The value is the set of seats that it reaches.
const SEAT: u64 = 4 << 48;
/// A drained server. It has no value.
const DRAINED: u64 = 5 << 48;
/// A retired server. It has no value.
const RETIRED: u64 = 6 << 48;

/// A key and its value.
type FibTableEntry = (u64, SeatSet);

/// Writes the table for each new FIB.
#[derive(Default)]
pub struct TableWriter {
    /// The entries of each damaged switch, which are kept until the switch changes.
    switch_entries: FxHashMap<Switch, Vec<FibTableEntry>>,
}

impl TableWriter {
    /// Writes the table and its mask, given the switches that have `changed` since the last call.
    /// Returns false if the FIB's entries do not fit.
    pub fn write(&mut self, fib: &Fib, changed: &[Switch], into: &KernelFib) -> bool {
        for switch in changed {
            self.switch_entries.remove(switch);
        }
        let outages = &fib.outages;
        let senders = fib.ports.iter().zip(SENDER);
        let senders = senders.flat_map(|(port, kind)| {
            let entry = move |(mac, sender): (_, &Sender)| {
                let value = u64::from(sender.server.0) << 32 | u64::from(sender.seat);
                (kind | mac, SeatSet::from_bytes(&value.to_le_bytes()))
            };
            port.senders.iter().map(entry)
        });
        let drained = outages
            .drained()
            .map(|server| DRAINED | u64::from(server.0));
        let retired = outages.established().absent().iter();
        let retired = retired.map(|server| RETIRED | u64::from(server.0));
        let servers = drained.chain(retired).map(|key| (key, SeatSet::EMPTY));
        let mut entries: Vec<FibTableEntry> = senders.chain(servers).collect();
        for switch in outages.damaged() {
            let known = self.switch_entries.entry(switch);
            entries.extend(&*known.or_insert_with(|| entries_of(outages, switch)));
            if entries.len() * SLOTS_PER_ENTRY > TABLE_SLOTS {
                return false;
            }
        }
        // Use the smallest table in which every key is within reach of its home slot.
        let mut size = (entries.len() * SLOTS_PER_ENTRY).next_power_of_two();
        while size <= TABLE_SLOTS {
            if fill(&into.table[..size], &entries) {
                into.table_mask.store(size as u32 - 1, Relaxed);
                return true;
            }
            size *= 2;
        }
        false
    }
}

/// Encodes the working links of a damaged switch, as the commonest set of reachable seats and the
/// exceptions to it. Cut cables and dead servers thus take one entry, however many the switch has.
fn entries_of(outages: &Outages, switch: Switch) -> Vec<FibTableEntry> {
    let fabric = outages.fabric();
    let with_own = |seat| outages.links(switch, seat) | SeatSet::only(seat);
    let reached: Vec<_> = fabric.seats().map(with_own).collect();
    let mut sorted = reached.clone();
    sorted.sort_unstable();
    let commonest = sorted.chunk_by(|a, b| a == b).max_by_key(|run| run.len());
    let common = commonest.map_or(SeatSet::EMPTY, |run| run[0]);

    let (first_server, _) = fabric.seated(switch, 0);
    let switch_key = u64::from(first_server.0);
    let mut entries = vec![(SWITCH | switch_key, common)];
    for (seat, reached) in fabric.seats().zip(reached) {
        let implied = if common.contains(seat) {
            common
        } else {
            SeatSet::only(seat)
        };
        if reached != implied {
            entries.push((SEAT | u64::from(seat) << 32 | switch_key, reached));
        }
    }
    entries
}

/// Clears `slots` and inserts the entries. Returns false if a key would be too far from its home
/// slot.
fn fill(slots: &[TableSlot], entries: &[FibTableEntry]) -> bool {
    slots.iter().for_each(|slot| slot.key.store(0, Relaxed));
    entries.iter().all(|&(key, seats)| {
        let home = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as usize;
        let mut probed = (home..home + MAX_PROBES).map(|index| &slots[index % slots.len()]);
        let Some(free) = probed.find(|slot| slot.key.load(Relaxed) == 0) else {
            return false;
        };
        free.key.store(key, Relaxed);
        store_bytes(&free.seats, &seats.to_bytes());
        true
    })
}
