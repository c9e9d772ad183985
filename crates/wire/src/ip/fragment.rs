//! IPv4 fragmentation, as a router does it (RFC 791, section 3.2). IPv6 leaves that to the source.

use super::checksum::{fold, sum};
use super::packet::{
    DONT_FRAGMENT, FRAGMENT_OFFSET, IPV4_FLAGS_AT, IPV4_HEADER_LEN, IPV4_LENGTH_AT, MORE_FRAGMENTS,
    Packet, set_length,
};
use super::words::{be16, put16};

/// The fragment offset counts in units of this many bytes.
const OFFSET_UNIT: usize = 8;

/// Whether a packet may be fragmented: it is IPv4, and lacks the Don't Fragment flag.
pub fn is_allowed(packet: &[u8]) -> bool {
    packet.len() >= IPV4_HEADER_LEN
        && packet[0] >> 4 == 4
        && be16(packet, IPV4_FLAGS_AT) & DONT_FRAGMENT == 0
}

/// Cuts an IPv4 packet, which may be a fragment already, into packets of at most `mtu` bytes.
///
/// Returns `None` if the header is invalid, or if `mtu` leaves no room for a payload. The header's
/// checksum is verified because the fragments get new ones, which would hide any damage.
pub fn split(packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (header, payload) = packet.split_at(Packet::parse(packet)?.header_len);
    let flags = be16(header, IPV4_FLAGS_AT);
    let start = usize::from(flags & FRAGMENT_OFFSET) * OFFSET_UNIT;
    let valid = fold(sum(header)) == 0xffff
        && usize::from(be16(header, IPV4_LENGTH_AT)) == packet.len()
        && start + payload.len() <= usize::from(u16::MAX);
    let room = mtu.checked_sub(header.len())?;
    if !valid || room < OFFSET_UNIT {
        return None;
    }
    if payload.len() <= room {
        return Some(vec![packet.to_vec()]);
    }
    let size = room / OFFSET_UNIT * OFFSET_UNIT;
    let later_header = with_copied_options(header)?;
    let mut fragments = Vec::new();
    for (number, piece) in payload.chunks(size).enumerate() {
        let header = if number == 0 { header } else { &later_header };
        let mut fragment = [header, piece].concat();
        let is_last = (number + 1) * size >= payload.len();
        let more = if is_last { 0 } else { MORE_FRAGMENTS };
        let offset = ((start + number * size) / OFFSET_UNIT) as u16;
        let flags = flags & !FRAGMENT_OFFSET | more | offset;
        put16(&mut fragment, IPV4_FLAGS_AT, flags);
        set_length(&mut fragment, header.len() + piece.len());
        fragments.push(fragment);
    }
    Some(fragments)
}

/// The header for all fragments but the first. Options without the "copied" flag are overwritten
/// with no-operations, as Linux does. `None` if the options are malformed.
fn with_copied_options(header: &[u8]) -> Option<Vec<u8>> {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    let mut header = header.to_vec();
    let mut at = IPV4_HEADER_LEN;
    while let Some(&kind) = header.get(at).filter(|&&kind| kind != END) {
        let length = match kind {
            NO_OPERATION => 1,
            _ => usize::from(*header.get(at + 1).filter(|&&length| length >= 2)?),
        };
        let option = header.get_mut(at..at + length)?;
        if kind & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        at += length;
    }
    Some(header)
}

#[cfg(test)]
mod tests {
    use pnet::packet::Packet as _;
    use pnet::packet::ipv4::{self, Ipv4Packet};

    use super::*;
    use crate::ip::{UDP, samples};

    fn packet(options: &[u8], payload: &[u8]) -> Vec<u8> {
        let body = [options, payload].concat();
        let mut packet = samples::packet("10.77.0.1", "10.77.0.2", UDP, &body);
        packet[0] += options.len() as u8 / 4;
        set_length(&mut packet, IPV4_HEADER_LEN + body.len());
        packet
    }

    #[test]
    fn fragments_of_fragments_fit_and_reassemble() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let payload: Vec<_> = (0..rng.usize(1..17_000)).map(|_| rng.u8(..)).collect();
            let options = vec![1; 4 * rng.usize(..=10)];
            let mtus = [rng.usize(582..9000), rng.usize(582..9000)];
            let first = split(&packet(&options, &payload), mtus[0]).unwrap();
            let second = first
                .iter()
                .flat_map(|piece| split(piece, mtus[1]).unwrap());
            let mut whole = Vec::<u8>::new();
            for bytes in second {
                let fragment = Ipv4Packet::new(&bytes).unwrap();
                assert!(bytes.len() <= mtus[0].min(mtus[1]));
                assert_eq!(fragment.get_checksum(), ipv4::checksum(&fragment));
                assert_eq!(usize::from(fragment.get_fragment_offset()) * 8, whole.len());
                whole.extend(fragment.payload());
                assert_eq!(fragment.get_flags(), u8::from(whole.len() < payload.len()));
            }
            assert_eq!(whole, payload);
        }
    }

    #[test]
    fn only_options_with_the_copied_flag_are_in_later_fragments() {
        let record_route_and_router_alert = [7, 3, 4, 0x94, 4, 0, 0, 0];
        let fragments = split(&packet(&record_route_and_router_alert, &[0; 900]), 600).unwrap();
        assert_eq!(fragments[0][20..28], record_route_and_router_alert);
        assert_eq!(fragments[1][20..28], [1, 1, 1, 0x94, 4, 0, 0, 0]);
    }

    #[test]
    fn an_invalid_packet_is_not_fragmented() {
        let valid = packet(&[], &[0; 900]);
        let (mut damaged, mut beyond_the_end) = (valid.clone(), valid.clone());
        damaged[8] ^= 1;
        put16(&mut beyond_the_end, IPV4_FLAGS_AT, FRAGMENT_OFFSET);
        set_length(&mut beyond_the_end, valid.len());
        let bad_options = [[7, 0, 0, 0], [7, 9, 0, 0]].map(|options| packet(&options, &[0; 900]));
        let others = [damaged, beyond_the_end, valid[..900].to_vec()];
        for bytes in others.iter().chain(&bad_options) {
            assert_eq!(split(bytes, 600), None);
        }
        assert!(split(&valid, 600).is_some() && split(&valid, 0).is_none());
    }
}
