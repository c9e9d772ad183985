use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;

use dpillar::topology::Server;
use dpillar::wire::{
    BROADCAST, DEFAULT_ETHERTYPE, HEADER_LEN, Header, HeaderError, Kind, MAX_HOPS, VERSION,
};

pub fn run() {
    traits_and_fields();
    constants();
    headers();
}

fn traits_and_fields() {
    implements!(Kind: Clone + Copy + Debug + PartialEq + Eq + Hash);
    implements!(Header: Clone + Copy + Debug + PartialEq + Eq);
    implements!(HeaderError: Clone + Copy + Debug + Display + Error + PartialEq + Eq);
    field!(Kind.0: u8);
    field!(Header.kind: Kind);
    field!(Header.hops: u8);
    field!(Header.length: u16);
    field!(Header.flow: u32);
    field!(Header.source: Server);
    field!(Header.destination: Server);
    field!(HeaderError::Version.0: u8);
}

fn constants() {
    const NUMBERS: (u16, usize, u8, u8) = (DEFAULT_ETHERTYPE, HEADER_LEN, MAX_HOPS, VERSION);
    assert_eq!(NUMBERS, (0x88b5, 18, 64, 1));
    // Constants serve as patterns only while their types derive their equality.
    assert!(matches!(Server(u32::MAX), BROADCAST));
    assert!(matches!([1, 2].map(Kind), [Kind::IPV4, Kind::IPV6]));
}

fn headers() {
    type Parsed<'a> = Result<(Header, &'a [u8]), HeaderError>;
    let _: fn(Kind) -> bool = Kind::is_control;
    let _: fn(Kind, Server, Server, u32, u16) -> Header = Header::new;
    let _: fn(&[u8]) -> Parsed<'_> = Header::parse;
    let _: fn(&Header) -> [u8; 18] = Header::to_bytes;
    assert!(Kind(16).is_control() && !Kind(15).is_control());

    let mut header = Header::new(Kind::IPV6, Server(3), Server(260), 0x0a0b_0c0d, 1);
    header.hops += 1;
    let bytes = [1, 2, 0, 2, 0, 1, 10, 11, 12, 13, 0, 0, 0, 3, 0, 0, 1, 4];
    assert_eq!(header.to_bytes(), bytes);
    let padded = [&bytes[..], b"x\0\0"].concat();
    assert_eq!(Header::parse(&padded), Ok((header, &b"x"[..])));
    assert_eq!(Header::parse(&bytes), Err(HeaderError::Truncated));
    assert_eq!(Header::parse(&[0; 18]), Err(HeaderError::Version(0)));
}
