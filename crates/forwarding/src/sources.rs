//! Counts a port's bytes by the server that they started from, in a table of fixed size.
//!
//! A source's slot is its index modulo a prime, so the counts are exact unless two busy sources share
//! a slot. A slot then names the sender of every 65,536th byte, as sFlow samples, and so names each
//! for its share of the time. `count_source` in `bpf/counters.h` does the same.

use dpillar_topology::Server;
use zerocopy::FromBytes;

use crate::counters::Counter;

/// The slots that are used. A prime spreads the sparse indices of an open fabric too.
pub const SOURCE_SLOTS: usize = 251;
/// No packet is much longer than this, so a source's chance of a sample goes by its bytes.
const SAMPLE_BYTES: u64 = 1 << 16;

/// The bytes of one port and direction. The verifier wants a power of two for its length.
#[derive(FromBytes)]
#[repr(C)]
pub struct SourceTable([SourceSlot; SOURCE_SLOTS.next_power_of_two()]);

#[derive(Default, FromBytes)]
#[repr(C)]
pub struct SourceSlot {
    pub bytes: Counter,
    /// The index of the server that was last sampled.
    pub server: Counter,
}

/// The sources of the data frames on one port.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct PortSources {
    pub received: SourceTable,
    pub sent: SourceTable,
}

impl Default for SourceTable {
    fn default() -> Self {
        Self(std::array::from_fn(|_| SourceSlot::default()))
    }
}

impl SourceTable {
    #[inline]
    pub fn add(&self, source: Server, bytes: usize) {
        let slot = &self.0[source.0 as usize % SOURCE_SLOTS];
        let until_sample = slot.bytes.get().wrapping_neg() % SAMPLE_BYTES;
        if until_sample < bytes as u64 {
            slot.server.set(source.0.into());
        }
        slot.bytes.add(bytes as u64);
    }

    /// Each slot's running total of bytes, and the server to which its latest ones are put down.
    pub fn read(&self) -> impl Iterator<Item = (u64, Server)> {
        let slots = self.0[..SOURCE_SLOTS].iter();
        slots.map(|slot| (slot.bytes.get(), Server(slot.server.get() as u32)))
    }
}

#[test]
fn a_shared_slot_names_each_source_by_its_share_of_bytes_and_not_of_packets() {
    let table = SourceTable::default();
    let [bulk, chatty] = [7, 7 + SOURCE_SLOTS as u32].map(Server);
    table.add(chatty, 60);
    assert_eq!(table.read().nth(7), Some((60, chatty)));
    let is_bulk_named = |_: &u32| {
        table.add(bulk, 9000);
        (0..10).for_each(|_| table.add(chatty, 100));
        table.read().nth(7).unwrap().1 == bulk
    };
    let named = (0..10_000).filter(is_bulk_named).count();
    assert!((8500..9500).contains(&named), "{named}");
}
