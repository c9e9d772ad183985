//! The fault map: the newest record for each seat that something is wrong with. It is to this
//! protocol what the link-state database is to OSPF.
//!
//! Merging is idempotent and takes records in any order, so servers that have seen the same
//! records hold the same map. Only a flush acts on just what came before it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use super::entry::{Entry, FLUSH, UPPER_HALF};
use crate::protocol::Time;
use crate::routing::outages::{Outages, Reach};
use crate::topology::{Fabric, Membership, Port, Seat, SeatSet, Server, Switch};
use crate::wire::control::{BUCKETS, CableLoss, Finding, NicName, Record, Subject, Symptom};

/// Room for every switch of DPillar(16,5) to be damaged several times over, in some tens of MiB.
pub const MAX_RECORDS: usize = 1 << 17;
/// How long the news that all is well is kept, to overrule copies of the fault that are still
/// about. One that turns up later is corrected by the server that it is about.
pub const WITHDRAWAL_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct FaultMap {
    entries: BTreeMap<Subject, Entry>,
    /// When each subject's withdrawals can be forgotten.
    withdrawn: BTreeMap<Subject, Time>,
    /// The servers that report findings.
    reporters: BTreeSet<Server>,
    /// Until then some server may still hold a flush, and refuse the upper sequence numbers.
    flushing_until: Time,
    records: usize,
    buckets: [u64; BUCKETS],
    hello_digest: u64,
    digest: u64,
    outages: Outages,
}

/// What a server has to say of some seats. The map gives it a sequence number.
pub struct Statement {
    pub subject: Subject,
    pub symptom: Symptom,
    pub of: SeatSet,
    pub reaches: SeatSet,
    pub findings: Vec<Finding>,
}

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

impl Statement {
    /// Says that nothing is wrong with these seats.
    pub fn withdrawal(subject: Subject, of: SeatSet) -> Self {
        Self {
            subject,
            symptom: Symptom::WELL,
            of,
            reaches: SeatSet::EMPTY,
            findings: Vec::new(),
        }
    }

    pub fn numbered(self, sequence: u64) -> Record {
        Record {
            subject: self.subject,
            sequence,
            symptom: self.symptom,
            of: self.of,
            reaches: self.reaches,
            findings: self.findings,
        }
    }
}

impl FaultMap {
    pub fn new(fabric: Fabric) -> Self {
        Self {
            entries: BTreeMap::new(),
            withdrawn: BTreeMap::new(),
            reporters: BTreeSet::new(),
            flushing_until: Time::ZERO,
            records: 0,
            buckets: [0; BUCKETS],
            hello_digest: 0,
            digest: 0,
            outages: Outages::none(fabric),
        }
    }

    pub fn outages(&self) -> &Outages {
        &self.outages
    }

    pub fn set_members(&mut self, members: Membership) {
        self.outages.set_members(members.clone(), members);
    }

    /// Records held, withdrawals included.
    pub fn len(&self) -> usize {
        self.records
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn is_empty(&self) -> bool {
        self.records == 0
    }

    /// Equal on two servers if they know the same faults and findings; zero if there are none.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The same without the findings, which is what every release can agree on.
    pub fn hello_digest(&self) -> u64 {
        self.hello_digest
    }

    pub fn buckets(&self) -> [u64; BUCKETS] {
        self.buckets
    }

    /// The subjects in the buckets where `theirs` differs.
    pub fn differing(&self, theirs: &[u64; BUCKETS]) -> impl Iterator<Item = Subject> {
        let subjects = self.entries.keys().copied();
        subjects.filter(|&subject| self.buckets[bucket(subject)] != theirs[bucket(subject)])
    }

    /// The subject that follows `previous`, or the first.
    pub fn subject_after(&self, previous: Option<Subject>) -> Option<Subject> {
        let start = previous.map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = self.entries.range((start, Bound::Unbounded));
        rest.next().map(|(subject, _)| *subject)
    }

    /// What to tell a neighbour of `subject`.
    pub fn records(&self, subject: Subject) -> Vec<Record> {
        let entry = self.entries.get(&subject);
        entry.map_or(Vec::new(), |entry| entry.records().collect())
    }

    /// The records of `subject` that say that something is wrong.
    pub fn faulty(&self, subject: Subject) -> impl Iterator<Item = Record> {
        self.entries
            .get(&subject)
            .into_iter()
            .flat_map(Entry::faulty)
    }

    pub fn symptom(&self, subject: Subject, seat: Seat) -> Symptom {
        let record = self.record(subject, seat);
        record.map_or(Symptom::WELL, |record| record.symptom)
    }

    /// What a server without a link has put in the map may be out of date.
    pub fn has_a_link(&self, server: Server) -> bool {
        let cables = Port::BOTH.map(|port| self.outages.fabric().cable(server, port));
        let is_linked = |&(switch, seat): &_| !self.outages.links(switch, seat).is_empty();
        cables.iter().any(is_linked)
    }

    pub fn reporters(&self) -> impl Iterator<Item = Server> {
        self.reporters.iter().copied()
    }

    /// Empty if `reporter` has found nothing, or if its record came by way of the first release.
    pub fn findings(&self, reporter: Server) -> &[Finding] {
        let record = self.record(Subject::Server(reporter), Record::FINDINGS_SEAT);
        let record = record.filter(|record| record.symptom == Symptom::FINDINGS);
        record.map_or(&[], |record| &record.findings)
    }

    /// The seats of a switch whose servers have taken their lossy cables out of use.
    pub fn avoided_seats(&self, switch: Switch) -> SeatSet {
        let records = self.faulty(Subject::Switch(switch));
        let lossy = records.filter(|record| record.symptom == Symptom::LOSSY);
        lossy.fold(SeatSet::EMPTY, |seats, record| seats | record.of)
    }

    /// Every cable that its server has named as lossy, whether or not it is in use.
    pub fn lossy_cables(&self) -> impl Iterator<Item = (NicName, CableLoss)> {
        self.reporters()
            .flat_map(|server| self.lossy_cables_of(server))
    }

    pub fn cable_loss(&self, server: Server, port: Port) -> Option<CableLoss> {
        let mut cables = self.lossy_cables_of(server);
        Some(cables.find(|(nic, _)| nic.port == port)?.1)
    }

    /// The figure of a cable that is avoided may have been lost on the way through an older daemon.
    pub fn is_lossy(&self, server: Server, port: Port) -> bool {
        let (switch, seat) = self.outages.fabric().cable(server, port);
        self.symptom(Subject::Switch(switch), seat) == Symptom::LOSSY
            || self.cable_loss(server, port).is_some()
    }

    fn lossy_cables_of(&self, server: Server) -> impl Iterator<Item = (NicName, CableLoss)> {
        self.findings(server)
            .iter()
            .filter_map(move |finding| match *finding {
                Finding::LossyCable { nic, loss } if nic.server == server => Some((nic, loss)),
                _ => None,
            })
    }

    /// Enters a statement in place of all that is known of its seats. Returns whether that changed
    /// anything.
    pub fn overrule(&mut self, statement: Statement, now: Time) -> bool {
        let (subject, of) = (statement.subject, statement.of);
        let entry = self.entries.get(&subject);
        let mut sequence = entry.map_or(1, |entry| entry.next_sequence(of));
        let mut changed = false;
        if sequence == FLUSH {
            let flush = Statement::withdrawal(subject, of).numbered(FLUSH);
            changed = self.merge(flush, now).fresh;
            let entry = self.entries.get(&subject);
            sequence = entry.map_or(1, |entry| entry.next_lower_sequence(of));
        }
        // As in IS-IS, wait until every copy of the flush has expired.
        if sequence == UPPER_HALF && now < self.flushing_until {
            return changed;
        }
        self.merge(statement.numbered(sequence), now).fresh || changed
    }

    pub fn merge(&mut self, mut record: Record, now: Time) -> Merged {
        let (subject, is_flush) = (record.subject, record.sequence == FLUSH);
        if is_flush {
            record = Statement::withdrawal(subject, record.of).numbered(FLUSH);
        }
        let nothing = Entry::default();
        let old = self.entries.get(&subject).unwrap_or(&nothing);
        let mut merged = Merged {
            stale: old.overrules(&record),
            ..Merged::default()
        };
        let Some(entry) = old.with(record) else {
            return merged;
        };
        merged.refused = self.records - old.len() + entry.len() > MAX_RECORDS;
        if merged.refused {
            return merged;
        }
        merged.fresh = !entry.believed().eq(old.believed());
        if is_flush {
            // One that cancels nothing is dropped, as OSPF drops a MaxAge LSA that it does not
            // hold. Otherwise neighbours could hand it back and forth as it expired at each.
            if !merged.fresh {
                return merged;
            }
            self.flushing_until = now + 2 * WITHDRAWAL_LIFE;
        }
        self.replace(subject, entry, now);
        merged
    }

    /// Forgets withdrawals that have had their time.
    pub fn expire(&mut self, now: Time) {
        let due = self.withdrawn.extract_if(.., |_, until| *until <= now);
        for (subject, _) in due.collect::<Vec<_>>() {
            let entry = self.entries.get(&subject).map(Entry::without_withdrawals);
            self.replace(subject, entry.unwrap_or_default(), now);
        }
    }

    fn record(&self, subject: Subject, seat: Seat) -> Option<&Record> {
        self.entries.get(&subject)?.record(seat)
    }

    fn replace(&mut self, subject: Subject, entry: Entry, now: Time) {
        let old = self.entries.remove(&subject).unwrap_or_default();
        self.records = self.records + entry.len() - old.len();
        // Withdrawals are in no digest, since servers forget them at different times.
        for record in old.faulty().chain(entry.faulty()) {
            self.toggle_in_digests(record);
        }
        if entry.has_withdrawals() {
            self.withdrawn.insert(subject, now + WITHDRAWAL_LIFE);
        } else {
            self.withdrawn.remove(&subject);
        }
        let symptom = |seat| entry.record(seat).map(|record| record.symptom);
        match subject {
            Subject::Switch(switch) => {
                let reach = |record: Record| Reach {
                    of: record.of,
                    reaches: record.reaches,
                };
                self.outages.set_switch(switch, entry.faulty().map(reach));
            }
            Subject::Server(server) => {
                let drained = symptom(Record::DRAIN_SEAT) == Some(Symptom::DRAINED);
                self.outages.set_drained(server, drained);
                if symptom(Record::FINDINGS_SEAT) == Some(Symptom::FINDINGS) {
                    self.reporters.insert(server);
                } else {
                    self.reporters.remove(&server);
                }
            }
        }
        if entry.len() > 0 {
            self.entries.insert(subject, entry);
        }
    }

    /// A digest is the XOR of its records' hashes, so this both adds a record and takes it out.
    fn toggle_in_digests(&mut self, mut record: Record) {
        let fabric = self.outages.fabric();
        self.digest ^= hash(&record, fabric);
        record.findings.clear();
        let plain = hash(&record, fabric);
        self.hello_digest ^= plain;
        self.buckets[bucket(record.subject)] ^= plain;
    }
}

fn bucket(subject: Subject) -> usize {
    match subject {
        Subject::Switch(switch) => switch.0 as usize % BUCKETS,
        Subject::Server(server) => server.0 as usize % BUCKETS,
    }
}

fn hash(record: &Record, fabric: Fabric) -> u64 {
    let mut first = [0; 8];
    first.copy_from_slice(&blake3::hash(&record.to_bytes(fabric)).as_bytes()[..8]);
    u64::from_be_bytes(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_records_does_not_matter() {
        let fabric = Fabric::new(6, 2).unwrap();
        let swapped = Finding::Swapped { server: Server(0) };
        let sequences = [0, 1, 2, UPPER_HALF - 1, UPPER_HALF, FLUSH - 1];
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut random = || Record {
                subject: Subject::Switch(Switch(rng.u32(..2))),
                sequence: rng.choice(sequences).unwrap(),
                symptom: Symptom(rng.u8(..2)),
                of: SeatSet::from_bytes(&[rng.u8(..64)]),
                reaches: SeatSet::from_bytes(&[rng.u8(60..64)]),
                findings: vec![swapped; rng.usize(..2)],
            };
            let mut records: Vec<_> = (0..12).map(|_| random()).collect();
            let [first, second] = [(); 2].map(|()| {
                let mut map = FaultMap::new(fabric);
                rng.shuffle(&mut records);
                records
                    .iter()
                    .for_each(|record| _ = map.merge(record.clone(), Time::ZERO));
                assert!(
                    records
                        .iter()
                        .all(|record| !map.merge(record.clone(), Time::ZERO).fresh)
                );
                (map.entries, map.digest, map.buckets, map.records)
            });
            assert_eq!(first, second);
        }
    }

    #[test]
    fn a_flush_is_kept_only_if_it_cancels_a_record() {
        let subject = Subject::Server(Server(0));
        let drained = |sequence| Record {
            symptom: Symptom::DRAINED,
            ..Statement::withdrawal(subject, SeatSet::only(0)).numbered(sequence)
        };
        let mut map = FaultMap::new(Fabric::new(4, 2).unwrap());
        assert!(!map.merge(drained(FLUSH), Time::ZERO).fresh && map.is_empty());
        assert!(map.merge(drained(FLUSH - 1), Time::ZERO).fresh);
        assert!(map.merge(drained(FLUSH), Time::ZERO).fresh);
        assert!(map.merge(drained(FLUSH - 1), Time::ZERO).stale);
        assert_eq!(map.symptom(subject, 0), Symptom::WELL);
        assert!(map.merge(drained(1), Time::ZERO).fresh);
        map.expire(WITHDRAWAL_LIFE);
        assert_eq!(map.records(subject), [drained(1)]);
    }

    #[test]
    fn a_full_map_refuses_new_subjects_but_takes_updates() {
        let mut map = FaultMap::new(Fabric::new(128, 3).unwrap());
        let mut merge = |server, sequence| {
            let (subject, of) = (Subject::Server(Server(server)), SeatSet::only(0));
            let record = Statement::withdrawal(subject, of).numbered(sequence);
            map.merge(record, Time::ZERO)
        };
        assert!((0..MAX_RECORDS as u32).all(|server| merge(server, 1).fresh));
        assert!(merge(MAX_RECORDS as u32, 1).refused && merge(5, 2).fresh);
        map.expire(WITHDRAWAL_LIFE);
        assert!(map.is_empty());
    }
}
