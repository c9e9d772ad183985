//! Finds mistakes in cabling and configuration from the hellos that are heard.

pub mod effects;
mod findings;
mod survey;
pub mod wiring;
