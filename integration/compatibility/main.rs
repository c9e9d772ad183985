//! What users stored with any release still opens, and what the last release offered still works.
//!
//! Most tests do the same thing with the last release's binary and with today's, and compare the
//! two. `integration/build-release.sh` builds the former.

mod answers;
mod binary;
mod commands;
mod compare;
mod daemon;
mod library;
mod mixed;
mod rack;
mod stored;
mod upgrade;
