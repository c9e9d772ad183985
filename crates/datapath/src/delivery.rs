//! Hands the packets that are for this server to its host, through the host device.

use std::ops::Range;
use std::sync::Arc;

use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, DELAY_BOUNDS, HOP_BOUNDS, PacketRole};

use crate::clock;
use crate::host::HostQueue;
use crate::offload::{Segments, VirtioNetHeader};

/// The last step for a packet whose destination is this server.
pub struct Delivery {
    /// `None` until the worker is given the queue.
    pub host: Option<Arc<HostQueue>>,
    /// Holds a packet that cannot be written as it came.
    rebuilt: Vec<u8>,
    /// Whether to record how long each packet spent in this server.
    timed: bool,
    pub counters: Arc<Counters>,
}

impl Delivery {
    pub fn new(counters: Arc<Counters>, timed: bool) -> Self {
        Self {
            host: None,
            rebuilt: Vec::new(),
            timed,
            counters,
        }
    }

    /// Writes a packet that has taken `hops` hops, and counts it as delivered or dropped.
    #[inline]
    pub fn deliver(&mut self, segments: Segments, hops: u8, arrived: u64) {
        let has_offloads = self.host.as_ref().is_some_and(|host| host.offloads);
        let limit = if has_offloads { usize::MAX } else { 0 };
        for bundle in segments.bundles(limit) {
            let is_written = match segments.as_one_bundle() {
                Some(offload) if bundle.len() == segments.count() => {
                    self.write(offload, segments.original())
                }
                _ => {
                    self.rebuilt.clear();
                    let offload = segments.append_bundle(bundle.clone(), &mut self.rebuilt);
                    self.write(offload, &self.rebuilt)
                }
            };
            if is_written {
                self.count_delivered(segments, bundle, hops, arrived);
            } else {
                self.counters.dropped(DropReason::HostRefused, bundle.len());
            }
        }
    }

    /// Writes a packet that the daemon has made itself, such as an ICMP error. It is not counted as
    /// delivered.
    pub fn inject(&self, packet: &[u8]) {
        if !self.write(VirtioNetHeader::default(), packet) {
            self.counters.dropped(DropReason::HostRefused, 1);
        }
    }

    /// Returns whether the host has taken the packet.
    #[inline]
    fn write(&self, offload: VirtioNetHeader, packet: &[u8]) -> bool {
        let host = self.host.as_ref();
        host.is_some_and(|host| host.write(offload, packet).is_ok())
    }

    #[inline]
    pub fn count_delivered(
        &self,
        segments: Segments,
        bundle: Range<usize>,
        hops: u8,
        arrived: u64,
    ) {
        let (counters, packets) = (&self.counters, bundle.len());
        let delivered = counters.role(PacketRole::Delivered);
        delivered.add(packets, segments.length(bundle));
        counters
            .path_hops
            .observe(&HOP_BOUNDS, hops.into(), packets);
        if self.timed {
            let in_server = clock::now() - arrived;
            counters.hop_time.observe(&DELAY_BOUNDS, in_server, packets);
        }
    }
}
