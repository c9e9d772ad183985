//! The fault map: the newest record for each seat that something is wrong with. It is to this
//! protocol what the link-state database is to OSPF.
//!
//! Merging is idempotent and takes records in any order, so servers that have seen the same
//! records hold the same map. Only a flush acts on just what came before it.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_routing::outages::{Outages, Reach};
use dpillar_topology::{Fabric, Membership, Port, Seat, SeatSet, Server, Switch};
use dpillar_wire::control::{
    BUCKETS, CableLoss, Finding, Hello, Message, NicName, Record, Subject, Symptom,
};

use super::entry::{FLUSH, SubjectRecords, UPPER_HALF};
use crate::flooding::{Database, Key, Merged, Topic};
use crate::timer::Timer;

/// Room for every switch of DPillar(16,5) to be damaged several times over, in some tens of MiB.
pub const MAX_RECORDS: usize = 1 << 17;
/// How long a withdrawal is kept, to overrule copies of the fault that are still being flooded. A
/// copy that turns up later is corrected by the server that it is about.
pub const WITHDRAWAL_LIFE: Duration = Duration::from_secs(10);

/// One server's copy of the link-state database. The reporters, the count and the outages are
/// derived from the records, and kept up to date by `replace`.
#[derive(Clone)]
pub struct FaultMap {
    entries: Database<Subject, SubjectRecords>,
    /// The servers that report findings.
    reporters: BTreeSet<Server>,
    /// Until this time some server may still hold a flush, and refuse the upper sequence numbers.
    flushing_until: Time,
    record_count: usize,
    /// The records in the form that routing reads. FIBs share it, and a change copies it.
    outages: Arc<Outages>,
}

/// A record that has no sequence number yet. [`FaultMap::overrule`] gives it one.
pub struct Statement {
    pub subject: Subject,
    pub symptom: Symptom,
    /// The seats that the statement is about.
    pub of: SeatSet,
    /// The seats that those can reach, if the subject is a switch.
    pub reaches: SeatSet,
    pub findings: Vec<Finding>,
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

    /// Says that a server's [`Record::DRAIN_SEAT`] or [`Record::FINDINGS_SEAT`] has this symptom.
    pub fn of_server(server: Server, seat: Seat, symptom: Symptom) -> Self {
        Self {
            symptom,
            ..Self::withdrawal(Subject::Server(server), SeatSet::only(seat))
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
            entries: Database::new(),
            reporters: BTreeSet::new(),
            flushing_until: Time::ZERO,
            record_count: 0,
            outages: Arc::new(Outages::none(fabric)),
        }
    }

    pub fn outages(&self) -> &Arc<Outages> {
        &self.outages
    }

    pub fn set_members(&mut self, members: Membership) {
        Arc::make_mut(&mut self.outages).set_members(members.clone(), members);
    }

    /// The number of records held, withdrawals included.
    pub fn len(&self) -> usize {
        self.record_count
    }

    pub fn is_empty(&self) -> bool {
        self.record_count == 0
    }

    /// A hash that is equal on two servers if they know the same faults, and zero if there are
    /// none.
    pub fn digest(&self) -> u64 {
        self.entries.digest()
    }

    /// A number that rises with every change to this copy of the map.
    pub fn version(&self) -> u64 {
        self.entries.version()
    }

    /// The subject that follows `previous`, or the first.
    pub fn subject_after(&self, previous: Option<Subject>) -> Option<Subject> {
        let start = previous.map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = self.entries.range((start, Bound::Unbounded));
        rest.next().map(|(subject, _)| subject)
    }

    /// The records to flood for `subject`, withdrawals and any flush included.
    pub fn records(&self, subject: Subject) -> Vec<Record> {
        let entry = self.entries.get(subject);
        entry.map_or(Vec::new(), |entry| entry.records().collect())
    }

    /// The records of `subject` that say that something is wrong.
    pub fn faulty(&self, subject: Subject) -> impl Iterator<Item = Record> {
        self.entries
            .get(subject)
            .into_iter()
            .flat_map(SubjectRecords::faulty)
    }

    /// The symptom on record for a seat, which is `WELL` if there is no record.
    pub fn symptom(&self, subject: Subject, seat: Seat) -> Symptom {
        let record = self.record(subject, seat);
        record.map_or(Symptom::WELL, |record| record.symptom)
    }

    /// Whether the map shows any working link of `server`. If not, what that server has put in the
    /// map may be out of date.
    pub fn has_a_link(&self, server: Server) -> bool {
        let cables = Port::BOTH.map(|port| self.outages.fabric().cable(server, port));
        let is_linked = |&(switch, seat): &_| !self.outages.links(switch, seat).is_empty();
        cables.iter().any(is_linked)
    }

    /// The servers that have findings in the map.
    pub fn reporters(&self) -> impl Iterator<Item = Server> {
        self.reporters.iter().copied()
    }

    /// What `reporter` has found. A daemon that passes the record on leaves out any kind of finding
    /// that it does not know.
    pub fn findings(&self, reporter: Server) -> &[Finding] {
        let record = self.record(Subject::Server(reporter), Record::FINDINGS_SEAT);
        let record = record.filter(|record| record.symptom == Symptom::FINDINGS);
        record.map_or(&[], |record| &record.findings)
    }

    /// The seats of a switch whose servers have taken their working cables out of use.
    pub fn avoided_seats(&self, switch: Switch) -> SeatSet {
        let records = self.faulty(Subject::Switch(switch));
        let avoided = records.filter(|record| record.symptom.is_avoidance());
        avoided.fold(SeatSet::EMPTY, |seats, record| seats | record.of)
    }

    /// Every cable that its server has named as lossy, whether or not it is in use.
    pub fn lossy_cables(&self) -> impl Iterator<Item = (NicName, CableLoss)> {
        self.reporters()
            .flat_map(|server| self.lossy_cables_of(server))
    }

    /// The loss that a server has reported of one of its own cables.
    pub fn cable_loss(&self, server: Server, port: Port) -> Option<CableLoss> {
        let mut cables = self.lossy_cables_of(server);
        Some(cables.find(|(nic, _)| nic.port == port)?.1)
    }

    /// Whether a cable is avoided or reported as lossy. An avoided one has no
    /// [`Self::cable_loss`] until the record with the finding has arrived too.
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

    /// Enters a statement with a sequence number above all that is known of its seats, after a
    /// flush if the numbers have run out. Returns whether that changed anything.
    pub fn overrule(&mut self, statement: Statement, now: Time) -> bool {
        let Statement { subject, of, .. } = statement;
        let entry = self.entries.get(subject);
        let mut sequence = entry.map_or(1, |entry| entry.next_sequence(of));
        let mut changed = false;
        if sequence == FLUSH {
            let flush = Statement::withdrawal(subject, of).numbered(FLUSH);
            changed = self.merge(flush, now).is_news;
            let entry = self.entries.get(subject);
            sequence = entry.map_or(1, |entry| entry.next_lower_sequence(of));
        }
        // As in IS-IS, wait until every copy of the flush has expired.
        if sequence == UPPER_HALF && now < self.flushing_until {
            return changed;
        }
        self.merge(statement.numbered(sequence), now).is_news || changed
    }

    /// Merges all that a neighbour has sent of one subject, which is at least one record.
    pub(super) fn merge_all(&mut self, records: &[Record], now: Time) -> Merged {
        let mut all = Merged::default();
        for record in records {
            let merged = self.merge(record.clone(), now);
            all.is_news |= merged.is_news;
            all.is_stale |= merged.is_stale;
            all.is_full |= merged.is_full;
        }
        all.is_same = self.records(records[0].subject) == records;
        all
    }

    /// Enters a record for those of its seats that the map has nothing newer for.
    pub fn merge(&mut self, mut record: Record, now: Time) -> Merged {
        let subject = record.subject;
        let is_flush = record.sequence == FLUSH;
        if is_flush {
            record = Statement::withdrawal(subject, record.of).numbered(FLUSH);
        }
        let nothing = SubjectRecords::default();
        let old = self.entries.get(subject).unwrap_or(&nothing);
        let mut merged = Merged {
            is_stale: old.overrules(&record),
            ..Merged::default()
        };
        let Some(entry) = old.merged_with(record) else {
            return merged;
        };
        merged.is_full = self.record_count - old.len() + entry.len() > MAX_RECORDS;
        if merged.is_full {
            return merged;
        }
        merged.is_news = !entry.effective().eq(old.effective());
        if is_flush {
            // A flush that cancels nothing is dropped, as OSPF drops a MaxAge LSA that it does not
            // hold. Otherwise neighbours could hand it back and forth as it expired at each.
            if !merged.is_news {
                return merged;
            }
            self.flushing_until = now + 2 * WITHDRAWAL_LIFE;
        }
        self.replace(subject, entry, now);
        merged
    }

    /// Forgets the withdrawals that have been kept for [`WITHDRAWAL_LIFE`].
    pub fn expire(&mut self, now: Time) {
        for (subject, old) in self.entries.take_expired(now) {
            self.record_count -= old.len();
            self.replace(subject, old.without_withdrawals(), now);
        }
    }

    fn record(&self, subject: Subject, seat: Seat) -> Option<&Record> {
        self.entries.get(subject)?.record(seat)
    }

    /// Replaces a subject's records, and updates all that is derived from them.
    fn replace(&mut self, subject: Subject, entry: SubjectRecords, now: Time) {
        self.update_outages_and_reporters(subject, &entry);
        self.record_count += entry.len();
        let old = if entry.len() == 0 {
            self.entries.remove(subject)
        } else {
            let fabric = self.outages.fabric();
            let hash = entry.faulty().fold(0, |all, it| all ^ hash(it, fabric));
            let expires = entry.has_withdrawals().then_some(now + WITHDRAWAL_LIFE);
            self.entries.insert(subject, entry, hash, expires)
        };
        self.record_count -= old.map_or(0, |old| old.len());
    }

    fn update_outages_and_reporters(&mut self, subject: Subject, entry: &SubjectRecords) {
        let symptom = |seat| entry.record(seat).map(|record| record.symptom);
        match subject {
            Subject::Switch(switch) => {
                let reach = |record: Record| Reach {
                    of: record.of,
                    reaches: record.reaches,
                };
                Arc::make_mut(&mut self.outages).set_switch(switch, entry.faulty().map(reach));
            }
            Subject::Server(server) => {
                let drained = symptom(Record::DRAIN_SEAT) == Some(Symptom::DRAINED);
                Arc::make_mut(&mut self.outages).set_drained(server, drained);
                if symptom(Record::FINDINGS_SEAT) == Some(Symptom::FINDINGS) {
                    self.reporters.insert(server);
                } else {
                    self.reporters.remove(&server);
                }
            }
        }
    }
}

impl Topic for FaultMap {
    type Key = Subject;
    type Value = SubjectRecords;
    type Item = Record;

    /// About 80 Mbit/s.
    const FRAMES_PER_SLOT: usize = 8;
    /// A server that starts must have the map before it settles, so its summary never waits.
    const TRANSFER_GAP: Duration = Duration::ZERO;
    const TIMER: fn(Port) -> Timer = Timer::FloodRecords;
    const UPDATE: fn(Vec<Record>) -> Message = Message::Records;
    const SUMMARY: fn(Box<[u64; BUCKETS]>) -> Message = Message::Summary;

    fn digest_in(hello: &Hello) -> Option<u64> {
        Some(hello.digest)
    }

    fn database(&self) -> &Database<Subject, SubjectRecords> {
        &self.entries
    }

    fn items(&self, subject: Subject) -> impl Iterator<Item = (Record, usize)> {
        self.records(subject).into_iter().map(|record| {
            let size = record.to_bytes(self.outages.fabric()).len();
            (record, size)
        })
    }
}

impl Key for Subject {
    fn bucket(self) -> usize {
        match self {
            Self::Switch(switch) => switch.0 as usize,
            Self::Server(server) => server.0 as usize,
        }
    }
}

/// A record's hash leaves out its findings, so that servers agree on it whichever kinds of finding
/// each knows. New findings come with a new sequence number, which is hashed.
fn hash(mut record: Record, fabric: Fabric) -> u64 {
    record.findings.clear();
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
                        .all(|record| !map.merge(record.clone(), Time::ZERO).is_news)
                );
                let entries = map.entries.range(..).map(|(_, entry)| entry.clone());
                (
                    Vec::from_iter(entries),
                    map.entries.summary(),
                    map.record_count,
                )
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
        assert!(!map.merge(drained(FLUSH), Time::ZERO).is_news && map.is_empty());
        assert!(map.merge(drained(FLUSH - 1), Time::ZERO).is_news);
        assert!(map.merge(drained(FLUSH), Time::ZERO).is_news);
        assert!(map.merge(drained(FLUSH - 1), Time::ZERO).is_stale);
        assert_eq!(map.symptom(subject, 0), Symptom::WELL);
        assert!(map.merge(drained(1), Time::ZERO).is_news);
        map.expire(WITHDRAWAL_LIFE);
        assert_eq!(map.records(subject), [drained(1)]);
    }

    #[test]
    fn a_full_map_refuses_new_subjects_but_takes_updates() {
        let mut map = FaultMap::new(Fabric::new(128, 3).unwrap());
        let mut merge = |server, sequence| {
            let subject = Subject::Server(Server(server));
            let record = Statement::withdrawal(subject, SeatSet::only(0)).numbered(sequence);
            map.merge(record, Time::ZERO)
        };
        assert!((0..MAX_RECORDS as u32).all(|server| merge(server, 1).is_news));
        assert!(merge(MAX_RECORDS as u32, 1).is_full && merge(5, 2).is_news);
        map.expire(WITHDRAWAL_LIFE);
        assert!(map.is_empty());
    }
}
