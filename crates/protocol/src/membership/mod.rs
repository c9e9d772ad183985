//! Agreement on which servers exist, while their configurations differ during a reload.
//!
//! The membership in force is the union of all that are configured anywhere in the fabric.
//!
//! | file | holds |
//! |---|---|
//! | `agreement.rs` | When notices are sent, and how a new membership is put in force. |
//! | `notices.rs` | The memberships that servers have stated, and which of them count. |

pub mod agreement;
pub mod notices;
