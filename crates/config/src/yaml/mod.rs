//! Reads YAML of a given [`Shape`], and says where in the text a mistake is. Nothing here knows the
//! configuration's keys.
//!
//! | file | holds |
//! |---|---|
//! | `document.rs` | Reading a text into a tree of values, with serde_yaml |
//! | `entry.rs` | Walking that tree, so that every mistake has its key |
//! | `outline.rs` | The position of each key in the text |
//! | `explain.rs` | Rewording the parser's errors |
//! | `size.rs` | The limits on what a file can make the parser do |

mod document;
mod entry;
mod explain;
mod outline;
mod size;

pub use document::{Shape, read};
pub use entry::{Entry, Mistake};
pub use outline::{Node, line_of, outline};
