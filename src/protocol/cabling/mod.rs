//! Finds mistakes in cabling and configuration from the hellos that are heard. Each mistake is a
//! `Finding`, which goes into the fault map so that any server can name it.
//!
//! | file | holds |
//! |---|---|
//! | `wiring.rs` | Whether one NIC belongs on this switch, and in which seat. |
//! | `survey.rs` | Which mistake explains all the NICs on one switch, by a vote among them. |
//! | `findings.rs` | When a finding is believed and who reports it, and the findings about keys. |
//! | `effects.rs` | Which broken links a finding explains, for the diagnostics. |

pub mod effects;
mod findings;
mod survey;
pub mod wiring;
