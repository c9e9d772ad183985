//! IPv4 fragmentation, as a router does it (RFC 791, section 3.2). IPv6 leaves that to the source.

use crate::wire::ip::{self, Packet, be16, put16};

/// The place of the header's flags and fragment offset, and their bits.
const FLAGS_AT: usize = 6;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;
/// Offsets count in these many bytes.
const UNIT: usize = 8;
const FIXED_HEADER: usize = 20;

/// Whether this is IPv4 without the Don't Fragment flag.
pub fn is_allowed(packet: &[u8]) -> bool {
    packet.len() >= FIXED_HEADER
        && packet[0] >> 4 == 4
        && be16(packet, FLAGS_AT) & DONT_FRAGMENT == 0
}

/// Cuts an IPv4 packet, which may be a fragment already, into packets of at most `mtu` bytes.
///
/// `None` if its header is unsound. The pieces get new checksums, which must not hide any damage.
pub fn split(packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (header, payload) = packet.split_at(Packet::parse(packet)?.header_len);
    let flags = be16(header, FLAGS_AT);
    let start = usize::from(flags & OFFSET) * UNIT;
    let sound = ip::fold(ip::sum(header)) == 0xffff
        && usize::from(be16(header, 2)) == packet.len()
        && start + payload.len() <= usize::from(u16::MAX);
    let room = mtu.checked_sub(header.len())?;
    if !sound || room < UNIT {
        return None;
    } else if payload.len() <= room {
        return Some(vec![packet.to_vec()]);
    }
    let (size, later_header) = (room / UNIT * UNIT, with_copied_options(header)?);
    let cut = |(number, piece): (usize, &[u8])| {
        let header = if number == 0 { header } else { &later_header };
        let mut fragment = [header, piece].concat();
        let is_last = (number + 1) * size >= payload.len();
        let more = if is_last { 0 } else { MORE_FRAGMENTS };
        let offset = ((start + number * size) / UNIT) as u16;
        put16(&mut fragment, FLAGS_AT, flags & !OFFSET | more | offset);
        ip::set_length(&mut fragment, header.len() + piece.len());
        fragment
    };
    Some(payload.chunks(size).enumerate().map(cut).collect())
}

/// The header for all fragments but the first. Options without the "copied" flag are overwritten with
/// no-operations, as Linux does. `None` if the options are malformed.
fn with_copied_options(header: &[u8]) -> Option<Vec<u8>> {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    let (mut header, mut at) = (header.to_vec(), FIXED_HEADER);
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
    use crate::wire::ip::samples;

    fn packet(options: &[u8], payload: &[u8]) -> Vec<u8> {
        let body = [options, payload].concat();
        let mut packet = samples::packet("10.77.0.1", "10.77.0.2", ip::UDP, &body);
        packet[0] += options.len() as u8 / 4;
        ip::set_length(&mut packet, FIXED_HEADER + body.len());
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
            let second = first.iter().flat_map(|it| split(it, mtus[1]).unwrap());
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
    fn an_unsound_packet_is_not_cut() {
        let sound = packet(&[], &[0; 900]);
        let (mut damaged, mut beyond_the_end) = (sound.clone(), sound.clone());
        damaged[8] ^= 1;
        put16(&mut beyond_the_end, FLAGS_AT, OFFSET);
        ip::set_length(&mut beyond_the_end, sound.len());
        let bad_options = [[7, 0, 0, 0], [7, 9, 0, 0]].map(|it| packet(&it, &[0; 900]));
        let others = [damaged, beyond_the_end, sound[..900].to_vec()];
        for bytes in others.iter().chain(&bad_options) {
            assert_eq!(split(bytes, 600), None);
        }
        assert!(split(&sound, 600).is_some() && split(&sound, 0).is_none());
    }
}
