//! What travels on the cables: the header of every frame.

pub(crate) mod control;
mod flow;
mod header;
pub(crate) mod ip;
pub(crate) mod seal;

pub(crate) use flow::{FlowHasher, flow_hash};
pub use header::{
    BROADCAST, DEFAULT_ETHERTYPE, HEADER_LEN, Header, HeaderError, Kind, MAX_HOPS, VERSION,
};
pub(crate) use header::{Mac, ethernet};
