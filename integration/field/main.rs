//! What goes wrong on real hosts, made for real. DPillar(2,k) is a ring of k servers, in which each
//! one's right NIC faces the next one's left.

mod auth;
mod cabling;
mod clients;
mod configuration;
mod frames;
mod host;
mod kernel;
mod nics;
mod privileges;
mod process;
#[path = "../support/mod.rs"]
mod support;
mod tap;
mod watch;
