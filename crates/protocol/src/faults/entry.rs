//! The records of one subject, and which of them holds for each seat.
//!
//! The highest sequence number wins, so there must be a way on from the last one. OSPF flushes the
//! record and counts from the start again (RFC 2328, section 12.1.6), and so does this, but without
//! the wait in between, during which a true fault would go unreported. The last number is kept for
//! the flush, which cancels the upper half of the numbers and leaves the lower half alone. The two
//! halves are merged apart, so the flush and the record that follows it can arrive in either order.

use dpillar_topology::{Seat, SeatSet};
use dpillar_wire::control::{Finding, Record, Symptom};

/// The first sequence number of the upper half. No server counts this far: only a corrupt or forged
/// record leads to such numbers.
pub const UPPER_HALF: u64 = 1 << 63;
/// A record with this number is a flush, and nothing else that it says is believed.
pub const FLUSH: u64 = u64::MAX;

/// The records of one subject, split by the half of the sequence numbers that they are in. In each
/// half the newest record is first, and no seat is in two records.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SubjectRecords {
    lower: Vec<Record>,
    upper: Vec<Record>,
}

impl SubjectRecords {
    pub(super) fn len(&self) -> usize {
        self.lower.len() + self.upper.len()
    }

    /// The record that holds for a seat.
    pub fn record(&self, seat: Seat) -> Option<&Record> {
        let upper = self.upper.iter().filter(|record| record.sequence != FLUSH);
        upper
            .chain(&self.lower)
            .find(|record| record.of.contains(seat))
    }

    /// The records that hold, each with only the seats that it holds for, and any flush.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let hidden = self.upper_seats(|_| true);
        let lower = self
            .lower
            .iter()
            .filter_map(move |record| without(record, hidden));
        self.upper.iter().cloned().chain(lower)
    }

    /// The records that hold, without any flush.
    pub fn effective(&self) -> impl Iterator<Item = Record> {
        self.records().filter(|record| record.sequence != FLUSH)
    }

    /// The records that hold and say that something is wrong.
    pub fn faulty(&self) -> impl Iterator<Item = Record> {
        self.records().filter(|record| !is_withdrawal(record))
    }

    /// The sequence number that overrules all that is known of these seats. [`FLUSH`] if none is
    /// left.
    pub fn next_sequence(&self, of: SeatSet) -> u64 {
        match newest(&self.upper, of) {
            Some(sequence) => sequence.saturating_add(1),
            None => self.next_lower_sequence(of),
        }
    }

    /// The sequence number that overrules all that is known of these seats once they are flushed.
    pub fn next_lower_sequence(&self, of: SeatSet) -> u64 {
        newest(&self.lower, of).map_or(1, |sequence| sequence + 1)
    }

    /// Whether something newer is known of any of a record's seats.
    pub fn overrules(&self, record: &Record) -> bool {
        let flushable = record.sequence >= UPPER_HALF;
        let held = self.upper.iter().chain(&self.lower);
        held.filter(|held| held.sequence != FLUSH || flushable)
            .any(|held| rank(held) > rank(record) && !(held.of & record.of).is_empty())
    }

    /// A copy with a record merged in. `None` if that would change nothing.
    pub fn merged_with(&self, mut record: Record) -> Option<Self> {
        let is_upper = record.sequence >= UPPER_HALF;
        let old = if is_upper { &self.upper } else { &self.lower };
        for held in old {
            if rank(held) >= rank(&record) {
                record.of = record.of - held.of;
            }
        }
        if record.of.is_empty() {
            return None;
        }
        if let Some(same) = old.iter().find(|held| rank(held) == rank(&record)) {
            record.of = record.of | same.of;
        }
        let mut half: Vec<_> = old
            .iter()
            .filter_map(|held| without(held, record.of))
            .collect();
        half.push(record);
        half.sort_by(|one, other| rank(other).cmp(&rank(one)));
        // A full map is mostly entries of one record, so spare capacity would be most of it.
        half.shrink_to_fit();
        Some(if is_upper {
            Self {
                lower: self.lower.clone(),
                upper: half,
            }
        } else {
            Self {
                lower: half,
                upper: self.upper.clone(),
            }
        })
    }

    pub fn has_withdrawals(&self) -> bool {
        self.upper.iter().chain(&self.lower).any(is_withdrawal)
    }

    /// A copy without the withdrawals. A record of the lower half that a withdrawal in the upper
    /// half was hiding is removed too, so that it does not come back into force.
    pub fn without_withdrawals(&self) -> Self {
        let withdrawn = self.upper_seats(is_withdrawal);
        let faults = |half: &[Record], gone| {
            let faults = half.iter().filter(|record| !is_withdrawal(record));
            faults.filter_map(|record| without(record, gone)).collect()
        };
        Self {
            lower: faults(&self.lower, withdrawn),
            upper: faults(&self.upper, SeatSet::EMPTY),
        }
    }

    /// The seats of the `wanted` records of the upper half, flushes aside.
    fn upper_seats(&self, wanted: fn(&Record) -> bool) -> SeatSet {
        let records = self
            .upper
            .iter()
            .filter(|record| record.sequence != FLUSH && wanted(record));
        records.fold(SeatSet::EMPTY, |seats, record| seats | record.of)
    }
}

/// The order in which records overrule each other. The fields after the sequence number break ties,
/// so that the order of arrival does not matter. A copy that has lost its findings on the way ranks
/// below the original.
fn rank(record: &Record) -> (u64, Symptom, SeatSet, &[Finding]) {
    (
        record.sequence,
        record.symptom,
        record.reaches,
        &record.findings,
    )
}

fn is_withdrawal(record: &Record) -> bool {
    record.symptom == Symptom::WELL
}

/// The highest sequence number that a half has for any of these seats.
fn newest(half: &[Record], of: SeatSet) -> Option<u64> {
    let record = half.iter().find(|record| !(record.of & of).is_empty());
    record.map(|record| record.sequence)
}

/// A copy of the record that leaves out `seats`. `None` if it has no other seat.
fn without(record: &Record, seats: SeatSet) -> Option<Record> {
    let of = record.of - seats;
    (!of.is_empty()).then(|| Record {
        of,
        ..record.clone()
    })
}
