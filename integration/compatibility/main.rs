//! What earlier releases wrote, offered and sent still works with this one.
//!
//! Each directory in `releases` holds what one release's binary did. Most modules here have a
//! function that observes a binary, which `record` runs on the release and a test runs on today's.

mod answers;
mod api;
mod commands;
mod compare;
mod daemon;
mod frames;
mod loss;
mod rack;
mod record;
mod release;
mod socket;
mod stored;
mod upgrade;
