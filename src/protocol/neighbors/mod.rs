//! The hello protocol, which finds neighbours and notices their loss, as BFD does.

pub mod links;
pub mod peers;
mod replay;
pub mod settling;
