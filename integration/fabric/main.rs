//! A healthy fabric of real daemons.

mod commands;
mod connections;
mod experiment;
mod folding;
mod growth;
mod kernel;
mod lab;
mod lab_commands;
mod lab_hosts;
mod lab_loss;
mod lanes;
mod metrics;
mod mixed;
mod queues;
mod restart;
mod routes;
mod traffic;
