//! Divides a flow's bytes between its two lanes.
//!
//! The second lane is paced, and takes each piece that would wait less there than on the first.
//! `pace.rs` sets that pace, from the delays that this file reads out of the destination's reports.

use std::collections::VecDeque;

use dpillar_routing::lanes::Lane;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::{Event, Report};

use crate::pace::Pace;
use crate::{MILLISECOND, ahead};

/// The second lane takes no piece that would wait for it longer than this.
const LONGEST_WAIT: u64 = 25 * MILLISECOND;
/// Pieces may leave this much early, so that a fast lane needs no wake-up for each. A wake-up that is
/// late by up to the second time is made up for.
const EARLY: u64 = MILLISECOND / 10;
const LATE: u64 = MILLISECOND / 2;
/// A lane that has sent for this long, with no report of any piece, has failed.
const SILENCE: u64 = 100 * MILLISECOND;
/// The most pieces that are remembered until they are reported.
const MAX_PIECES: usize = 4096;

/// The state of one flow's second lane.
pub struct Balance {
    pub second: Lane,
    pace: Pace,
    /// The bytes that wait for the second lane, and when the next piece of them may leave.
    backlog: usize,
    next_departure: u64,
    /// The most that the first lane has carried, and when it would be free at that rate.
    first_rate: f64,
    first_free_at: u64,
    pieces: VecDeque<Piece>,
    /// When the second lane sent its first piece since one was last reported, and its latest.
    unheard: Option<(u64, u64)>,
    /// The bytes that each lane has taken since [`Self::take_share`].
    dealt: [usize; 2],
}

struct Piece {
    sequence: u32,
    sent: u64,
    is_second: bool,
}

impl Balance {
    /// For a flow whose rate has been `alone` on one lane.
    pub fn new(second: Lane, alone: f64, now: u64) -> Self {
        Self {
            second,
            pace: Pace::new(alone, now),
            backlog: 0,
            next_departure: now,
            first_rate: alone,
            first_free_at: now,
            pieces: VecDeque::new(),
            unheard: None,
            dealt: [0; 2],
        }
    }

    /// The second lane's part of the bytes since the last call, over which the flow had this `rate`.
    pub fn take_share(&mut self, rate: f64) -> f64 {
        let [first, second] = std::mem::take(&mut self.dealt);
        let share = second as f64 / (first + second).max(1) as f64;
        self.first_rate = self.first_rate.max(rate * (1.0 - share));
        share
    }

    /// Whether the second lane is full of others' traffic, or has failed.
    pub fn is_spent(&self) -> bool {
        let is_silent = self
            .unheard
            .is_some_and(|(first, last)| last > first + SILENCE);
        self.pace.is_negligible() || is_silent
    }

    /// Deals out a piece of new data. Returns whether it goes to the second lane, which it can only if
    /// there `is_room` for it to wait. Call [`Self::depart`] when it leaves there.
    #[inline]
    pub fn deal(&mut self, span: TcpSpan, is_room: bool, now: u64) -> bool {
        let (bytes, horizon) = (span.length as usize, now + LONGEST_WAIT);
        let first = self.first_free_at.max(now);
        let second = self.next_departure.max(now) + self.pace.time_for(self.backlog);
        // What was measured before a pause says nothing now, and so a short request takes the first.
        let has_paused = now > self.first_free_at.max(self.next_departure) + LONGEST_WAIT;
        let queue = if has_paused {
            0
        } else {
            self.pace.first_queue()
        };
        let is_second = is_room && second < horizon.min(first.max(now.saturating_add(queue)));
        match is_second {
            true => self.backlog += bytes,
            false => {
                self.first_free_at = horizon.min(first + (bytes as f64 / self.first_rate) as u64)
            }
        }
        self.dealt[usize::from(is_second)] += bytes;
        if self.pieces.len() == MAX_PIECES {
            self.pieces.pop_front();
        }
        let (sequence, sent) = (span.sequence, now);
        self.pieces.push_back(Piece {
            sequence,
            sent,
            is_second,
        });
        is_second
    }

    /// From when the second lane's next piece may leave.
    #[inline]
    pub fn next_departure(&self) -> u64 {
        self.next_departure.saturating_sub(EARLY)
    }

    #[inline]
    pub fn depart(&mut self, span: TcpSpan, now: u64) {
        let bytes = span.length as usize;
        self.backlog = self.backlog.saturating_sub(bytes);
        self.next_departure =
            self.next_departure.max(now.saturating_sub(LATE)) + self.pace.time_for(bytes);
        self.pace.on_sent(bytes);
        if let Some(at) = self.find(span.sequence) {
            self.pieces[at].sent = now;
        }
        // The last pieces before a pause are not reported until it is over.
        let running = self.unheard.filter(|&(_, last)| now < last + SILENCE / 2);
        self.unheard = Some((running.map_or(now, |(first, _)| first), now));
    }

    /// `tolerance` is the delay from which a lane counts as having a queue.
    pub fn on_report(&mut self, report: &Report, tolerance: i64, now: u64) {
        for &event in &report.events {
            self.on_event(event, now);
        }
        self.pieces.drain(..self.find(report.next).unwrap_or(0));
        self.pace.review(tolerance, self.first_rate, now);
    }

    fn on_event(&mut self, event: Event, now: u64) {
        let (Event::Arrived { sequence, .. }
        | Event::Lost { sequence }
        | Event::Abandoned { sequence }) = event;
        let Some(&Piece {
            sent, is_second, ..
        }) = self.find(sequence).map(|at| &self.pieces[at])
        else {
            return;
        };
        match event {
            Event::Arrived { lane, at, .. } if (lane == self.second) == is_second => {
                self.unheard.take_if(|_| is_second);
                self.pace
                    .on_delay(is_second, sent, at.wrapping_sub(sent) as i64, now);
            }
            // A lane that is dead or stalled is left at once, without a round between the cuts.
            Event::Abandoned { .. } if is_second => self.pace.on_loss(now, now),
            // The destination cannot hold as much as the second lane brings early.
            Event::Abandoned { .. } => self.pace.on_loss(sent, now),
            Event::Lost { .. } if is_second => self.pace.on_loss(sent, now),
            _ => {}
        }
    }

    /// The place of the piece that holds a sequence number.
    fn find(&self, sequence: u32) -> Option<usize> {
        let later = self
            .pieces
            .partition_point(|it| ahead(it.sequence, sequence) <= 0);
        later.checked_sub(1)
    }
}
