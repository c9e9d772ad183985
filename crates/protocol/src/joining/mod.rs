//! How a server that has no identity gets one.
//!
//! The *applicant* listens for hellos, which name the switch that each of its NICs is on. It asks a
//! member that it hears, which relays the request to the *registrar*: the first running member in
//! index order. That one server makes all choices, so no two applicants get the same place.
//!
//! | file | holds |
//! |---|---|
//! | `applicant.rs` | What `dpillar join` hears and asks. |
//! | `registrar.rs` | Which place an applicant gets. |
//! | `places.rs` | The free places of a fabric. |

mod applicant;
mod places;
mod registrar;

pub use applicant::{Applicant, Obstacle};
pub use places::{beside, next_place};
pub(crate) use registrar::{Registrar, Running};
