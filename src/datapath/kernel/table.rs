//! A view's senders, faults, drains and retired servers, as the hash table that the programs look them
//! up in. It uses open addressing with linear probing.

use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashMap;

use super::layout;
use super::layout::{Slot, TABLE_SLOTS, store_bytes};
use crate::forwarding::Fib;
use crate::routing::outages::Outages;
use crate::topology::{SeatSet, Switch};

/// The programs look no further than this from a key's home slot.
const MAX_PROBES: usize = 16;
/// A table that is at most a quarter full has next to no long runs.
const SLOTS_PER_ROW: usize = 4;

// The kinds of key. What each is about fills the 48 bits below.
/// A neighbour's MAC address, by port. The row's first byte is the number of its seat.
const SENDER: [u64; 2] = [1 << 48, 2 << 48];
/// A damaged switch, by the server in its first seat. The row has seats that all reach each other.
const SWITCH: u64 = 3 << 48;
/// A seat above the 32 bits of its switch. The row has its links, where the switch's row is not
/// the whole truth.
const SEAT: u64 = 4 << 48;
const DRAINED: u64 = 5 << 48;
const RETIRED: u64 = 6 << 48;

type Row = (u64, SeatSet);

/// Keeps each damaged switch's rows from one view to the next.
#[derive(Default)]
pub struct TableWriter(FxHashMap<Switch, Vec<Row>>);

impl TableWriter {
    pub fn forget(&mut self, changed: &[Switch]) {
        for switch in changed {
            self.0.remove(switch);
        }
    }

    /// Returns false if the view does not fit.
    pub fn write(&mut self, fib: &Fib, into: &layout::FibHeader) -> bool {
        let outages = &fib.outages;
        let senders = fib.ports.iter().zip(SENDER);
        let senders = senders.flat_map(|(port, kind)| {
            let row = move |(mac, &seat)| (kind | mac, SeatSet::from_bytes(&[seat]));
            port.senders.iter().map(row)
        });
        let drained = outages.drained().map(|it| DRAINED | u64::from(it.0));
        let retired = outages.established().absent().iter();
        let retired = retired.map(|it| RETIRED | u64::from(it.0));
        let servers = drained.chain(retired).map(|key| (key, SeatSet::EMPTY));
        let mut rows: Vec<Row> = senders.chain(servers).collect();
        for switch in outages.damaged() {
            let known = self.0.entry(switch);
            rows.extend(&*known.or_insert_with(|| rows_of(outages, switch)));
            if rows.len() * SLOTS_PER_ROW > TABLE_SLOTS {
                return false;
            }
        }
        let least = (rows.len() * SLOTS_PER_ROW).next_power_of_two();
        let sizes = std::iter::successors(Some(least), |size| Some(size * 2));
        let mut sizes = sizes.take_while(|&size| size <= TABLE_SLOTS);
        let size = sizes.find(|&size| fill(&into.table[..size], &rows));
        size.inspect(|&size| into.table_mask.store(size as u32 - 1, Relaxed))
            .is_some()
    }
}

/// A cut cable or a dead server takes one row, however many there are on the switch.
fn rows_of(outages: &Outages, switch: Switch) -> Vec<Row> {
    let fabric = outages.fabric();
    let with_own = |seat| outages.links(switch, seat) | SeatSet::only(seat);
    let reached: Vec<_> = fabric.seats().map(with_own).collect();
    let mut sorted = reached.clone();
    sorted.sort_unstable();
    let commonest = sorted.chunk_by(|a, b| a == b).max_by_key(|run| run.len());
    let common = commonest.map_or(SeatSet::EMPTY, |run| run[0]);

    let name = u64::from(fabric.seated(switch, 0).0.0);
    let mut rows = vec![(SWITCH | name, common)];
    for (seat, reached) in fabric.seats().zip(reached) {
        let implied = match common.contains(seat) {
            true => common,
            false => SeatSet::only(seat),
        };
        if reached != implied {
            rows.push((SEAT | u64::from(seat) << 32 | name, reached));
        }
    }
    rows
}

/// Returns false if some key would be too far from its home slot.
fn fill(slots: &[Slot], rows: &[Row]) -> bool {
    slots.iter().for_each(|slot| slot.key.store(0, Relaxed));
    rows.iter().all(|&(key, seats)| {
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
