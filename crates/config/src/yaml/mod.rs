//! Reads YAML of a given [`Shape`], and says where in the text a mistake is. Nothing here knows the
//! configuration's keys.
//!
//! | file | holds |
//! |---|---|
//! | `document.rs` | Reading a text into a tree of values with serde_yaml, and finding a key's line |
//! | `entry.rs` | Walking that tree, so that every mistake has its key |
//! | `explain.rs` | Rewording the parser's errors |
//! | `size.rs` | The limits on what a file can make the parser do |

mod document;
mod entry;
mod explain;
mod size;

pub use document::{Shape, line_of, read};
pub use entry::{Entry, Mistake};
