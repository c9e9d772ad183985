//! Open fabrics, whose switches may be of any size: `fabric.n: any`.
//!
//! A server's index, and so its address, depends on n. An open fabric therefore takes at the start
//! the largest n that its addresses allow, and is filled only in part. The fill order does not
//! depend on n, so its servers are cabled just as on the smallest switches that would hold them.

use ipnet::Ipv4Net;

use super::{Addressing, Fabric, MAX_N, Membership, Seat, SizeError, Switch, count_while};

impl Fabric {
    /// The open fabric of `k` columns whose servers are numbered from `ipv4`. Without that prefix,
    /// or with a wider one than [`Addressing::DEFAULT_IPV4`], it is as large as that one allows.
    ///
    /// ```
    /// use dpillar_topology::Fabric;
    ///
    /// assert_eq!(Fabric::open(2, None)?.server_count(), 32_768);
    /// assert_eq!(Fabric::open(2, Some("10.1.2.0/24".parse()?))?.server_count(), 242);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open(k: u32, ipv4: Option<Ipv4Net>) -> Result<Self, SizeError> {
        let widest = Addressing::DEFAULT_IPV4.prefix_len();
        let length = ipv4.map_or(widest, |prefix| prefix.prefix_len().max(widest));
        let addresses = (1u32 << (32 - length)).saturating_sub(2);
        let shapes = (2..=MAX_N).rev().filter_map(|n| Self::new(n, k).ok());
        let mut fitting = shapes.filter(|shape| shape.server_count() <= addresses);
        Ok(fitting.next().unwrap_or(Self::new(2, k)?).with_open(true))
    }

    /// The same n and k, open or not. This is for reading back a shape that was stored or sent.
    #[must_use]
    pub fn with_open(self, is_open: bool) -> Self {
        Self { is_open, ..self }
    }

    /// Whether [`Self::n`] is only a bound, and not the size of the switches.
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// The number that is printed for a seat: people count a switch's ports from 1. An open fabric
    /// numbers them in the order in which they are filled, so that a small switch has them all.
    pub fn port_number(&self, switch: Switch, seat: Seat) -> u32 {
        if !self.is_open {
            return u32::from(seat) + 1;
        }
        let rank = |seat: u32| self.rank(self.seated(switch, seat as Seat).0);
        let own = rank(seat.into());
        let up_to_this = |first| count_while(self.m, |offset| rank(first + offset) <= own);
        up_to_this(0) + up_to_this(self.m)
    }
}

impl Membership {
    /// Whether no switch joins more than two members, so that a plain cable can stand for each.
    pub fn is_ring(&self) -> bool {
        let mut nics = self.cables();
        nics.all(|(server, port)| self.seats(self.fabric().cable(server, port).0).len() == 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plain_name;

    #[test]
    fn an_open_fabric_has_the_names_and_cables_of_a_small_one() {
        for (n, k) in [(2, 5), (4, 2), (20, 2), (8, 3)] {
            let (small, open) = (Fabric::new(n, k).unwrap(), Fabric::open(k, None).unwrap());
            for rank in 0..small.server_count() {
                let names = |fabric: Fabric| {
                    let server = fabric.at_rank(rank);
                    let switches = crate::Port::BOTH.map(|port| fabric.cable(server, port).0);
                    (
                        fabric.name(server),
                        switches.map(|it| fabric.switch_name(it)),
                    )
                };
                assert_eq!(names(open), names(small));
            }
        }
    }

    #[test]
    fn each_switch_uses_its_first_ports() {
        let fabric = Fabric::open(2, None).unwrap();
        for count in 2..40 {
            let members = Membership::first(fabric, count).unwrap();
            for switch in members.switches() {
                let seats = members.seats(switch);
                let mut ports =
                    Vec::from_iter(seats.iter().map(|it| fabric.port_number(switch, it)));
                ports.sort_unstable();
                assert!(ports.into_iter().eq(1..=seats.len()), "{count}");
            }
        }
        let ten = Membership::first(fabric, 10).unwrap();
        let ports_used = ten.switches().into_iter().map(|it| ten.seats(it).len());
        assert_eq!((ten.switches().len(), ports_used.max()), (5, Some(5)));
    }

    #[test]
    fn the_first_k_servers_are_a_ring() {
        for k in 2..=5 {
            let first = |count| Membership::first(Fabric::open(k, None).unwrap(), count).unwrap();
            assert!(first(k).is_ring() && !first(k + 1).is_ring());
        }
    }

    #[test]
    fn only_a_row_with_a_large_digit_has_dots_and_every_name_reads_back() {
        let two = Fabric::open(2, None).unwrap();
        let name = |text| two.name(two.parse_server(text).unwrap());
        assert_eq!([name("1:0.9"), name("0:1.10")], ["1:09", "0:01.10"]);
        for fabric in [two, Fabric::open(3, None).unwrap()] {
            for server in fabric.servers() {
                let host = format!("rack-1-{}", plain_name(&fabric.name(server)));
                assert_eq!(fabric.parse_server(&host), Ok(server), "{host}");
            }
            for switch in fabric.switches() {
                let name = plain_name(&fabric.switch_name(switch));
                assert_eq!(fabric.parse_switch(&name), Ok(switch), "{name}");
            }
        }
    }
}
