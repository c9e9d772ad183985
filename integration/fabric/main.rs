//! A healthy fabric of real daemons.

mod commands;
mod lab;
mod queues;
mod routes;
#[path = "../support/mod.rs"]
mod support;
mod traffic;
