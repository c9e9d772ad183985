//! Proves that a link carries frames like its data, which hellos do not: they are small, and they
//! are broadcast.
//!
//! The proof is a challenge that is sent as data is, and its answer. If none comes, a controlled
//! experiment follows. Each round sends that challenge again, the *subject*, and right behind it
//! some *controls* that differ from it in one respect only:
//!
//! | subject | controls | the fault that it shows |
//! |---|---|---|
//! | a small frame, unicast | the same frame, broadcast | a black hole |
//! | a frame of the full MTU | as many bytes, in smaller frames | a small MTU |
//! | a folded frame of the full MTU | frames as long, with the long header | the link cannot fold |
//!
//! A queue that has room for the controls has had room for the subject, and a dead neighbour
//! answers neither. So the link fails only if its controls keep being answered while its subjects
//! never are, and the result does not depend on its load. `proving.rs` sends the frames.

use std::net::IpAddr;
use std::time::Duration;

use dpillar_forwarding::Time;

use crate::output::LinkState;

/// A link fails once its controls have been answered in this many more rounds than not. Under any
/// random loss the chance of that is below one in a thousand million.
const ROUNDS_TO_FAIL: u32 = 20;
/// A link that has failed must answer this many subjects in a row.
const ROUNDS_TO_RECOVER: u32 = 3;
/// The least time between two rounds. Answers clock the rounds, so a queue slows them down.
const ROUND_GAP: Duration = Duration::from_millis(5);
/// The wait for a round's answers. It doubles with each round that goes unanswered.
const FIRST_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_TIMEOUT: Duration = Duration::from_millis(800);
/// The longest control for a full-sized subject. It is the least MTU that a NIC may have.
const CONTROL_LENGTH: u16 = 600;
/// A folded proof has a control for each of its two segments.
const FOLDED_CONTROLS: u16 = 2;
/// The upper two bytes of the nonces, which tell them from those of other challenges. The next
/// holds the [`Framing`], four more the round's number, and the lowest the frame's role.
const NONCE_MARK: u64 = 0x7072;
/// The role of a control. A subject's is its [`FrameShape`].
const CONTROL: u8 = u8::MAX;

/// What a link is asked to carry. To carry one shape is to carry those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameShape {
    Unicast,
    FullSize,
}

/// How a proof's subjects are sent. A link has a proof for each, and only that of the long header
/// can take it down. A folded subject is always of the full size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    Long,
    FoldedIpv4,
    FoldedIpv6,
}

/// What is known of the frames of one framing that reach one neighbour.
#[derive(Default)]
pub struct LinkProof {
    pub framing: Framing,
    /// Whether a proof has ever passed.
    pub has_passed: bool,
    /// The shape that the link has been shown not to carry.
    pub fault: Option<FrameShape>,
    /// Whether data has been sent over the link since its last proof began.
    pub has_sent_data: bool,
    experiment: Option<Experiment>,
    /// The number of rounds so far, wrapping.
    round: u32,
    /// When a proof of the full MTU last began.
    pub full_size_at: Time,
}

/// A proof that is under way.
struct Experiment {
    /// The shape to prove.
    goal: FrameShape,
    /// The shape that is being tried. It falls back from the goal if even the controls are lost.
    subject: FrameShape,
    /// When the present round was sent. `None` before the first.
    sent_at: Option<Time>,
    /// The controls of the present round, and how many of them are unanswered.
    controls: u16,
    unanswered: u16,
    /// The rounds that count towards failing, or towards recovering if the link has a fault.
    score: u32,
    timeout: Duration,
    due: Time,
}

/// The frames of one round.
pub struct Round {
    number: u32,
    pub framing: Framing,
    pub subject: FrameShape,
    pub controls: u16,
}

impl Experiment {
    fn new(goal: FrameShape, due: Time) -> Self {
        Self {
            goal,
            subject: goal,
            sent_at: None,
            controls: 0,
            unanswered: 0,
            score: 0,
            timeout: FIRST_TIMEOUT,
            due,
        }
    }

    fn try_shape(&mut self, subject: FrameShape) {
        self.subject = subject;
        self.score = 0;
    }

    /// Ends the present round, since its answers have come.
    fn hasten(&mut self) {
        self.timeout = FIRST_TIMEOUT;
        self.unanswered = 0;
        self.due = self.sent_at.unwrap_or_default() + ROUND_GAP;
    }
}

impl LinkProof {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            ..Self::default()
        }
    }

    /// Begins to prove a shape, unless that is under way. It always is on a link that fails with the
    /// long header.
    pub fn begin(&mut self, goal: FrameShape, now: Time) {
        let experiment = self
            .experiment
            .get_or_insert_with(|| Experiment::new(goal, now));
        experiment.goal = experiment.goal.max(goal);
        self.has_sent_data = false;
        if goal == FrameShape::FullSize {
            self.full_size_at = now;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        Some(self.experiment.as_ref()?.due)
    }

    /// The round to send now, if one is due. `mtu` is the link's.
    pub fn due_round(&mut self, mtu: u16, period: Duration, now: Time) -> Option<Round> {
        let experiment = self.experiment.as_mut().filter(|it| now >= it.due)?;
        let is_repeat = experiment.sent_at.replace(now).is_some();
        let is_folded = self.framing != Framing::Long;
        if self.fault.is_some() {
            // A failed link gets subjects alone, and each must be answered.
            if std::mem::replace(&mut experiment.unanswered, 1) > 0 {
                experiment.score = 0;
                // A whole switch may never fold, so such proofs wait to be begun in their turn.
                if is_folded {
                    self.experiment = None;
                    return None;
                }
            }
            experiment.due = now + if is_folded { MAX_TIMEOUT } else { period };
        } else {
            if experiment.unanswered > 0 {
                experiment.score = experiment.score.saturating_sub(1);
                experiment.timeout = MAX_TIMEOUT.min(experiment.timeout * 2);
                if experiment.subject == FrameShape::FullSize
                    && experiment.unanswered == experiment.controls
                    && !is_folded
                {
                    experiment.try_shape(FrameShape::Unicast);
                }
            }
            experiment.controls = match experiment.subject {
                _ if !is_repeat => 0,
                _ if is_folded => FOLDED_CONTROLS,
                FrameShape::Unicast => 1,
                FrameShape::FullSize => mtu.div_ceil(CONTROL_LENGTH).max(2),
            };
            experiment.unanswered = experiment.controls;
            experiment.due = now + experiment.timeout;
        }
        self.round = self.round.wrapping_add(1);
        Some(Round {
            number: self.round,
            framing: self.framing,
            subject: experiment.subject,
            controls: experiment.controls,
        })
    }

    /// Whether a nonce is one of this proof's.
    pub fn has_issued(&self, nonce: u64) -> bool {
        nonce >> 40 == self.framing.nonce(0, 0) >> 40
    }

    /// Takes in an answer with one of this proof's nonces. Returns its round trip, if it is for the
    /// present round.
    pub fn note_answer(&mut self, nonce: u64, now: Time) -> Option<Duration> {
        let experiment = self.experiment.as_mut()?;
        let role = nonce as u8;
        let is_current = nonce == self.framing.nonce(self.round, role);
        let round_trip = experiment.sent_at.filter(|_| is_current).map(|at| now - at);
        let is_subject = role != CONTROL && role >= experiment.subject as u8;
        if self.fault.is_some() {
            if is_subject && is_current {
                experiment.score += 1;
                experiment.hasten();
                if experiment.score >= ROUNDS_TO_RECOVER {
                    self.fault = None;
                    self.has_passed = true;
                    *experiment = Experiment::new(FrameShape::FullSize, now + ROUND_GAP);
                }
            }
        } else if is_subject && role >= experiment.goal as u8 {
            self.experiment = None;
            self.has_passed = true;
        } else if is_subject {
            experiment.try_shape(experiment.goal);
            experiment.hasten();
        } else if is_current && experiment.unanswered > 0 {
            experiment.unanswered -= 1;
            if experiment.unanswered == 0 {
                experiment.score += 1;
                experiment.hasten();
            }
            if experiment.score >= ROUNDS_TO_FAIL {
                self.fault = Some(experiment.subject);
                *experiment = Experiment::new(experiment.subject, now + ROUND_GAP);
            }
        }
        round_trip
    }
}

impl Round {
    pub fn subject_nonce(&self) -> u64 {
        self.framing.nonce(self.number, self.subject as u8)
    }

    pub fn control_nonce(&self) -> u64 {
        self.framing.nonce(self.number, CONTROL)
    }
}

impl Framing {
    /// The framing of a folded packet with this address.
    pub fn folded_like(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::FoldedIpv4,
            IpAddr::V6(_) => Self::FoldedIpv6,
        }
    }

    fn nonce(self, round: u32, role: u8) -> u64 {
        NONCE_MARK << 48 | (self as u64) << 40 | u64::from(round) << 8 | u64::from(role)
    }
}

impl FrameShape {
    /// The state of a link that does not carry this shape.
    pub fn failed_state(self) -> LinkState {
        match self {
            Self::Unicast => LinkState::BlackHole,
            Self::FullSize => LinkState::SmallMtu,
        }
    }
}
