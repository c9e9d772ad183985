//! Tests of the egress queue on virtual time: order, accounting, fairness and CoDel.

use dpillar_topology::Server;
use dpillar_wire::ip::{be32, samples};
use dpillar_wire::{Encapsulation, FrameView, Header, Kind};

use super::*;

const MS: u64 = 1_000_000;

/// A queue on a link that sends one frame a millisecond.
struct SimulatedLink {
    queue: Queue,
    counters: Counters,
    now: u64,
    /// The number of offers so far, which also numbers them, and the frames in them.
    offered: u32,
    frames_offered: u64,
    /// Whether the packets are ECN-capable.
    ecn: bool,
    /// Whether they are on a second lane.
    is_spare: bool,
}

/// A frame that has left the queue.
#[derive(Debug)]
struct Sent {
    flow: u32,
    number: u32,
    frames: u64,
    waited: u64,
    marked: bool,
}

impl SimulatedLink {
    fn new(capacity: usize) -> Self {
        Self {
            queue: Queue::new(Port::Left, capacity),
            counters: Counters::default(),
            now: 0,
            offered: 0,
            frames_offered: 0,
            ecn: false,
            is_spare: false,
        }
    }

    fn offer(&mut self, role: PacketRole, flow: u32, length: usize) {
        self.offered += 1;
        let marks = [flow.to_be_bytes(), self.offered.to_be_bytes()].concat();
        let mut packet = samples::packet("10.77.0.1", "10.77.0.2", ip::UDP, &marks);
        packet[1] = if self.ecn { 2 } else { 0 };
        let (arrived, queued) = (self.now, self.now);
        let packet_length = packet.len() as u16;
        let encapsulation = Encapsulation {
            ethernet: &[0; _],
            header: Header::new(Kind::IPV4, Server(0), Server(1), flow, packet_length),
            colour: Colour::default(),
        };
        let entry = QueuedFrame {
            source: 0,
            is_spare: self.is_spare,
            seat: 0,
            colour: Colour::default(),
            role,
            frames: length.div_ceil(1600),
            length,
            packet_length: packet.len(),
            arrived,
            queued,
        };
        self.frames_offered += entry.frames as u64;
        self.queue.push(flow, entry, &self.counters, |out| {
            out.resize(VirtioNetHeader::LEN + encapsulation.frame_len(), 0);
            let frame = &mut out[VirtioNetHeader::LEN..];
            encapsulation.write(frame).copy_from_slice(&packet);
        });
    }

    fn send(&mut self) -> Option<Sent> {
        self.now += MS;
        self.queue.stage(1, self.now, &self.counters);
        let packet = FrameView::parse(&self.queue.staged().next()?[VirtioNetHeader::LEN..])
            .unwrap()
            .payload();
        let mut sent = Sent {
            flow: be32(packet, 20),
            number: be32(packet, 24),
            frames: 0,
            waited: 0,
            marked: packet[1] == 3,
        };
        self.queue.retire(1, |entry| {
            sent.waited = self.now - entry.queued;
            sent.frames = entry.frames as u64;
        });
        self.queue.trim(&self.counters);
        Some(sent)
    }

    fn drops(&self, reason: DropReason) -> u64 {
        self.counters.drops[reason as usize].get()
    }
}

#[test]
fn no_flow_is_reordered_and_every_frame_is_sent_or_counted() {
    for seed in 0..50 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (capacity, flows) = (rng.usize(1..300), rng.u32(1..2000));
        let (mut link, mut sent) = (SimulatedLink::new(capacity), Vec::new());
        for _ in 0..3000 {
            for _ in 0..rng.u8(..4) {
                let flow = rng.u32(..flows);
                let longest = if rng.u8(..8) == 0 { 65_000 } else { 1600 };
                link.offer(
                    PacketRole::ALL[flow as usize % 2],
                    flow,
                    rng.usize(60..longest),
                );
            }
            sent.extend(link.send());
            assert!(link.queue.len() <= capacity);
            assert!(link.queue.allocated <= RETAINED_BYTES + MIN_SLOTS * BYTES_PER_SLOT);
        }
        sent.extend(std::iter::from_fn(|| link.send()));
        let dropped: u64 = DropReason::ALL.iter().map(|&why| link.drops(why)).sum();
        let frames: u64 = sent.iter().map(|it| it.frames).sum();
        assert_eq!(frames + dropped, link.frames_offered);
        assert!(link.queue.is_empty());
        sent.sort_by_key(|frame| frame.flow);
        assert!(sent.is_sorted_by_key(|frame| (frame.flow, frame.number)));
    }
}

#[test]
fn one_flow_gets_half_the_link_beside_many_of_the_other_class() {
    for (few, many) in [(0, 1), (1, 0)] {
        let (mut link, mut share) = (SimulatedLink::new(256), 0);
        for turn in 0..2000 {
            link.offer(PacketRole::ALL[few], 0, 1500);
            (0..5).for_each(|i| link.offer(PacketRole::ALL[many], 1 + (turn * 5 + i) % 100, 1500));
            share += u32::from(link.send().unwrap().flow == 0);
        }
        assert!((990..=1010).contains(&share), "{share} of 2000");
    }
}

#[test]
fn a_flow_of_bundles_gets_no_more_bytes_than_one_of_frames() {
    let (mut link, mut frames) = (SimulatedLink::new(1024), [0; 2]);
    for _ in 0..2000 {
        link.offer(PacketRole::Forwarded, 0, 16_000);
        (0..10).for_each(|_| link.offer(PacketRole::Forwarded, 1, 1600));
        let sent = link.send().unwrap();
        frames[sent.flow as usize] += sent.frames;
    }
    assert!(frames[0].abs_diff(frames[1]) <= 20, "{frames:?}");
}

#[test]
fn a_quiet_flow_overtakes_a_flood() {
    let mut link = SimulatedLink::new(256);
    for turn in 0..1000 {
        (0..3).for_each(|_| link.offer(PacketRole::Forwarded, 1, 1500));
        if turn % 20 == 10 {
            link.offer(PacketRole::Forwarded, 2, 100);
        }
        assert_eq!(link.send().unwrap().flow == 2, turn % 20 == 10);
    }
}

#[test]
fn a_standing_queue_is_worn_down_or_marked() {
    for ecn in [false, true] {
        let mut link = SimulatedLink::new(256);
        link.ecn = ecn;
        (0..50).for_each(|_| link.offer(PacketRole::Originated, 1, 1500));
        let turn = |_| {
            link.offer(PacketRole::Originated, 1, 1500);
            link.send().unwrap()
        };
        let sent: Vec<_> = (0..3000).map(turn).collect();
        let marks = sent.iter().filter(|frame| frame.marked).count() as u64;
        assert_eq!(marks, link.counters.ports[0].marked.get());
        assert!(!sent[..100].iter().any(|frame| frame.marked));
        if ecn {
            assert!(marks > 100 && link.drops(DropReason::QueueDelay) == 0);
        } else {
            assert!(marks == 0 && sent[2999].waited <= codel::TARGET);
        }
    }
}

#[test]
fn a_spare_frame_gives_way_to_others_for_a_bounded_time() {
    for others in [0, 2, 100] {
        let mut link = SimulatedLink::new(256);
        link.is_spare = true;
        link.offer(PacketRole::Originated, 1, 100);
        link.is_spare = false;
        (0..others).for_each(|_| link.offer(PacketRole::Forwarded, 2, 1500));
        let spare = std::iter::from_fn(|| link.send()).find(|it| it.flow == 1);
        assert_eq!(spare.unwrap().waited, SPARE_WAIT.min((others + 1) * MS));
    }
}
