//! The fault map: the newest record for each seat that something is wrong with.
//!
//! Merging is idempotent and takes records in any order, so servers that have seen the same
//! records hold the same map.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::BytesMut;

use super::Time;
use crate::routing::outages::{Outages, Reach};
use crate::topology::{Fabric, Seat};
use crate::wire::control::{BUCKETS, Record, Subject, Symptom};

/// Room for every switch of DPillar(16,5) to be damaged several times over, in some tens of MiB.
pub const MAX_RECORDS: usize = 1 << 17;
/// How long the news that all is well is kept, to overrule copies of the fault that are still
/// about. One that turns up later is corrected by the server that it is about.
pub const WITHDRAWAL_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct FaultMap {
    entries: BTreeMap<Subject, Entry>,
    /// When each subject that is wholly well can be forgotten.
    withdrawn: BTreeMap<Subject, Time>,
    records: usize,
    buckets: [u64; BUCKETS],
    digest: u64,
    outages: Outages,
}

/// Newest first. No seat is in two records.
type Entry = Vec<Record>;

/// What merging a record showed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Merged {
    /// It told something new.
    pub fresh: bool,
    /// Its sender is behind.
    pub stale: bool,
    /// It did not fit.
    pub refused: bool,
}

impl FaultMap {
    pub fn new(fabric: Fabric) -> Self {
        let (entries, withdrawn) = Default::default();
        Self {
            entries,
            withdrawn,
            records: 0,
            buckets: [0; BUCKETS],
            digest: 0,
            outages: Outages::none(fabric),
        }
    }

    pub fn outages(&self) -> &Outages {
        &self.outages
    }

    /// Records held, withdrawals included.
    pub fn len(&self) -> usize {
        self.records
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn is_empty(&self) -> bool {
        self.records == 0
    }

    /// Equal on two servers if they know the same faults; zero if there are none.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn buckets(&self) -> [u64; BUCKETS] {
        self.buckets
    }

    /// The subjects in the buckets where `theirs` differs.
    pub fn differing(&self, theirs: &[u64; BUCKETS]) -> impl Iterator<Item = Subject> {
        let subjects = self.entries.keys().copied();
        subjects.filter(|&subject| self.buckets[bucket(subject)] != theirs[bucket(subject)])
    }

    pub fn records(&self, subject: Subject) -> &[Record] {
        self.entries.get(&subject).map_or(&[], Vec::as_slice)
    }

    pub fn symptom(&self, subject: Subject, seat: Seat) -> Symptom {
        let record = self
            .records(subject)
            .iter()
            .find(|record| record.of.contains(seat));
        record.map_or(Symptom::WELL, |record| record.symptom)
    }

    /// A sequence number that overrules all that is known of `subject`.
    pub fn next_sequence(&self, subject: Subject) -> u64 {
        self.records(subject)
            .first()
            .map_or(1, |record| record.sequence.saturating_add(1))
    }

    pub fn merge(&mut self, mut record: Record, now: Time) -> Merged {
        let rank = |record: &Record| (record.sequence, record.symptom, record.reaches);
        let mut merged = Merged::default();
        let old = self.records(record.subject);
        let own = rank(&record);
        for held in old.iter().filter(|held| rank(held) >= own) {
            merged.stale |= rank(held) > own && !(held.of & record.of).is_empty();
            record.of = record.of - held.of;
        }
        if record.of.is_empty() {
            return merged;
        }
        let mut entry = old.to_vec();
        if let Some(same) = entry.iter().find(|held| rank(held) == own) {
            record.of = record.of | same.of;
        }
        entry
            .iter_mut()
            .for_each(|held| held.of = held.of - record.of);
        entry.retain(|held| !held.of.is_empty());
        entry.push(record);
        entry.sort_by_key(|record| std::cmp::Reverse(rank(record)));
        merged.refused = self.records - old.len() + entry.len() > MAX_RECORDS;
        merged.fresh = !merged.refused;
        if merged.fresh {
            self.replace(record.subject, entry, now);
        }
        merged
    }

    /// Forgets withdrawals that have had their time.
    pub fn expire(&mut self, now: Time) {
        for (subject, _) in self.withdrawn.extract_if(.., |_, until| *until <= now) {
            self.records -= self.entries.remove(&subject).map_or(0, |entry| entry.len());
        }
    }

    fn replace(&mut self, subject: Subject, entry: Entry, now: Time) {
        let fabric = self.outages.fabric();
        let change = hash(self.records(subject), fabric) ^ hash(&entry, fabric);
        self.buckets[bucket(subject)] ^= change;
        self.digest ^= change;
        match subject {
            Subject::Switch(switch) => {
                let reach = |record: &Record| Reach {
                    of: record.of,
                    reaches: record.reaches,
                };
                self.outages.set_switch(switch, faulty(&entry).map(reach));
            }
            Subject::Server(server) => {
                let drained = entry
                    .iter()
                    .any(|record| record.of.contains(0) && record.symptom == Symptom::DRAINED);
                self.outages.set_drained(server, drained);
            }
        }
        if faulty(&entry).next().is_none() {
            self.withdrawn.insert(subject, now + WITHDRAWAL_LIFE);
        } else {
            self.withdrawn.remove(&subject);
        }
        self.records += entry.len();
        self.records -= self
            .entries
            .insert(subject, entry)
            .map_or(0, |old| old.len());
    }
}

fn faulty(entry: &[Record]) -> impl Iterator<Item = &Record> {
    entry
        .iter()
        .filter(|record| record.symptom != Symptom::WELL)
}

fn bucket(subject: Subject) -> usize {
    match subject {
        Subject::Switch(switch) => switch.0 as usize % BUCKETS,
        Subject::Server(server) => server.0 as usize % BUCKETS,
    }
}

/// Withdrawals are left out, since servers forget them at different times.
fn hash(entry: &[Record], fabric: Fabric) -> u64 {
    let one = |record: &Record| {
        let (mut bytes, mut hash) = (BytesMut::new(), [0; 8]);
        record.put(&mut bytes, fabric);
        hash.copy_from_slice(&blake3::hash(&bytes).as_bytes()[..8]);
        u64::from_be_bytes(hash)
    };
    faulty(entry).fold(0, |sum, record| sum ^ one(record))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::{SeatSet, Server, Switch};

    #[test]
    fn the_order_of_records_does_not_matter() {
        let fabric = Fabric::new(6, 2).unwrap();
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut random = || Record {
                subject: Subject::Switch(Switch(rng.u32(..2))),
                sequence: rng.u64(..4),
                symptom: Symptom(rng.u8(..2)),
                of: SeatSet::from_bytes(&[rng.u8(..64)]),
                reaches: SeatSet::from_bytes(&[rng.u8(60..64)]),
            };
            let mut records: Vec<_> = (0..12).map(|_| random()).collect();
            let [first, second] = [(); 2].map(|()| {
                let mut map = FaultMap::new(fabric);
                rng.shuffle(&mut records);
                records
                    .iter()
                    .for_each(|&record| _ = map.merge(record, Time::ZERO));
                assert!(
                    records
                        .iter()
                        .all(|&record| !map.merge(record, Time::ZERO).fresh)
                );
                (map.entries, map.digest, map.records)
            });
            assert_eq!(first, second);
        }
    }

    #[test]
    fn a_full_map_refuses_new_subjects_but_takes_updates() {
        let mut map = FaultMap::new(Fabric::new(128, 3).unwrap());
        let mut merge = |server, sequence| {
            let (subject, of) = (Subject::Server(Server(server)), SeatSet::only(0));
            map.merge(
                Record {
                    subject,
                    sequence,
                    symptom: Symptom::WELL,
                    of,
                    reaches: of,
                },
                Time::ZERO,
            )
        };
        assert!((0..MAX_RECORDS as u32).all(|server| merge(server, 1).fresh));
        assert!(merge(MAX_RECORDS as u32, 1).refused && merge(5, 2).fresh);
        map.expire(WITHDRAWAL_LIFE);
        assert!(map.is_empty());
    }
}
