//! The hello protocol, which finds the neighbours on each switch and detects their loss.
//!
//! It works as BFD does in asynchronous mode (RFC 5880): each port sends hellos at a fixed
//! interval, and a peer that is silent for its hold time is down. Unlike BFD's, a hello is
//! broadcast to the whole switch, and like OSPF's it lists whom the sender hears. Nor is the
//! interval jittered: periodic hellos go at its whole multiples, so that both ports, the reading of
//! hellos and the survey of the cabling share one wake-up.
//!
//! # The life of a link
//!
//! 1. `send_due_hellos` broadcasts a hello each interval, and an extra one as soon as there is
//!    news.
//! 2. A hello from an unknown session is not trusted: `challenge_peer` sends its sender a nonce.
//! 3. That server's `answer_challenge` returns the nonce, and `receive_answer` makes it a verified
//!    peer. The other end does the same.
//! 4. `refresh_links` works out the state of every link on the port. This server offers a link to
//!    each verified peer that belongs on the switch, and the link is up once that peer's hellos
//!    offer it too.
//! 5. `receive_hello` restarts the peer's hold timer. Congestion or a lossy cable can lose
//!    hellos, so `poll_overdue_peers` also challenges a peer that is late, and behind a full queue
//!    the peer's data restarts the timer too. `prove_links` shows that the link carries what
//!    hellos do not: unicast frames of the full size.
//! 6. When the hold time runs out, `expire_link_timers` forgets the peer, and `refresh_links` takes
//!    the link down. A hello that says goodbye takes it down at once. [`faults`](super::faults)
//!    then spreads the news.
//!
//! | file | holds |
//! |---|---|
//! | `hello.rs` | What a hello says, when it is sent, and its reception. |
//! | `handshake.rs` | The sending and receiving of challenges and answers. |
//! | `peers.rs` | The table of the NICs that are heard, with their sessions and hold timers. |
//! | `proof.rs` | The test of whether a link carries frames like its data. |
//! | `replay.rs` | The anti-replay window of one session. |
//! | `links.rs` | The state of each link, derived from the peers, and flap damping. |
//! | `refresh.rs` | What the node does when links change. |
//! | `settling.rs` | The wait after a start or a stall, before silence counts as a failure. |

mod handshake;
pub(super) mod hello;
pub mod links;
pub mod peers;
pub mod proof;
mod refresh;
mod replay;
pub mod settling;
