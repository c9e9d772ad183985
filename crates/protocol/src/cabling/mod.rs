//! Finds mistakes in cabling and configuration from the hellos that are heard. Each mistake is a
//! `Finding`, which goes into the fault map so that any server can name it.
//!
//! | file | holds |
//! |---|---|
//! | `wiring.rs` | Whether one NIC belongs on this switch, and in which seat. |
//! | `survey.rs` | The NICs that one port hears, and what is plainly amiss among them. |
//! | `hypothesis.rs` | The mistakes that can put a NIC out of place, and the rack that each makes. |
//! | `inquiry.rs` | Which of those explain all that a server hears, and what may then be said. |
//! | `settings.rs` | Who is at fault when settings differ: one of our servers, or a stranger. |
//! | `findings.rs` | When a finding is believed and who reports it, and the findings about keys. |
//! | `effects.rs` | Which broken links a finding explains, for the diagnostics. |

pub mod effects;
mod findings;
mod hypothesis;
mod inquiry;
mod settings;
mod survey;
pub mod wiring;
