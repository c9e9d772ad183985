//! `plan`, `route --svg`, `completions` and `man`, through the binary. Only `wired.rs` needs
//! privilege.

mod again;
mod diagram;
mod directory;
mod growth;
mod inputs;
mod keys;
mod manual;
mod rack;
mod rack_file;
mod ring;
mod sizes;
mod special_files;
mod testbed;
mod wired;
mod workdir;
