//! Tests of the route table: longest-prefix match, the choice of a holder, and source validation.

use HolderState::{Drained, Unreachable, Up};
use dpillar_topology::Fabric;
use dpillar_wire::ip::{ICMP, UDP, samples};

use super::*;

/// A prefix, its holder's index, and that holder's state and distance.
type Row<'a> = (&'a str, u32, HolderState, u32);

fn table_of(learnt: Learnt, rows: &[Row]) -> RouteTable {
    let held = rows.iter().map(|&(prefix, server, state, distance)| {
        let holder = Holder {
            server: Server(server),
            learnt,
            state,
            forwards: true,
            distance: Some(distance),
        };
        (prefix.parse().unwrap(), holder)
    });
    let addressing = Addressing::with_defaults(Fabric::new(4, 2).unwrap());
    RouteTable::new(addressing, held.collect())
}

fn table(rows: &[Row]) -> RouteTable {
    table_of(Learnt::Configured, rows)
}

fn three_gateways() -> RouteTable {
    table(&[
        ("10.0.0.0/8", 1, Up, 1),
        ("10.5.0.0/16", 2, Up, 1),
        ("::/0", 3, Up, 1),
    ])
}

fn destination(table: &RouteTable, address: &str, flow: u32) -> Option<u32> {
    let server = table.destination(address.parse().unwrap(), flow);
    server.map(|server| server.0)
}

#[test]
fn the_longest_match_wins_and_the_fabric_comes_first() {
    let addresses = [
        "10.4.0.1",
        "10.5.0.1",
        "10.77.0.8",
        "10.77.0.9",
        "11.0.0.1",
        "2001:db8::1",
        "fd77::1",
    ];
    assert_eq!(
        addresses.map(|address| destination(&three_gateways(), address, 0)),
        [Some(1), Some(2), Some(7), None, None, Some(3), Some(0)]
    );
}

#[test]
fn a_prefix_without_a_reachable_holder_gives_way_to_a_shorter_one() {
    let chosen = |states: [HolderState; 3]| {
        let rows = [
            ("0.0.0.0/0", 1, states[0], 1),
            ("192.0.2.0/24", 2, states[1], 1),
            ("192.0.2.8/29", 3, states[2], 2),
        ];
        destination(&table(&rows), "192.0.2.9", 0).unwrap()
    };
    assert_eq!(chosen([Up, Up, Drained]), 3);
    assert_eq!(chosen([Up, Up, Unreachable]), 2);
    assert_eq!(chosen([Up, Unreachable, Unreachable]), 1);
    assert_eq!(chosen([Unreachable; 3]), 3);
}

#[test]
fn the_nearest_holder_wins_unless_it_is_drained() {
    let chosen = |near, far| {
        let rows = [("::/0", 1, far, 2), ("::/0", 2, near, 1)];
        destination(&table(&rows), "2001:db8::1", 0).unwrap()
    };
    assert_eq!(chosen(Up, Up), 2);
    assert_eq!(chosen(Drained, Up), 1);
    assert_eq!(chosen(Drained, Drained), 2);
    assert_eq!(chosen(Unreachable, Drained), 1);
}

#[test]
fn equal_holders_share_the_flows_and_the_loss_of_one_moves_only_its_own() {
    let choices = |lost: u32| {
        let state = |server| if server == lost { Unreachable } else { Up };
        let table = table(&[1, 2, 3, 4].map(|server| ("::/0", server, state(server), 2)));
        Vec::from_iter((0..4000).map(|flow| destination(&table, "::9", flow).unwrap()))
    };
    let before = choices(0);
    for holder in 1..=4 {
        let after = choices(holder);
        let share = |choices: &[u32], of| choices.iter().filter(|&&choice| choice == of).count();
        assert!((900..1100).contains(&share(&before, holder)));
        assert!((1233..1433).contains(&share(&after, holder % 4 + 1)));
        for (&old, &new) in before.iter().zip(&after) {
            assert_eq!(old != new, old == holder);
        }
    }
}

#[test]
fn the_host_routes_into_the_fabric_what_leaves_it_elsewhere() {
    let rows = [
        ("172.16.0.0/12", 0, Up, 0),
        ("172.16.0.0/12", 1, Up, 1),
        ("172.20.1.0/24", 1, Up, 1),
        ("172.20.2.0/24", 2, Unreachable, 1),
        ("192.0.2.0/24", 2, Unreachable, 1),
    ];
    let routed = |learnt| {
        let table = table_of(learnt, &rows);
        Vec::from_iter(
            table
                .entries_for_host(Server(0))
                .map(|entry| entry.prefix.to_string()),
        )
    };
    assert_eq!(
        routed(Learnt::Configured),
        ["172.20.1.0/24", "192.0.2.0/24"]
    );
    assert_eq!(
        routed(Learnt::Announced(AnnouncementSource::TABLE)),
        ["172.20.1.0/24"]
    );
}

#[test]
fn a_server_sends_only_from_what_is_behind_it() {
    let may = |server, from, protocol, body: &[u8]| {
        let bytes = samples::packet(from, "10.77.0.8", protocol, body);
        three_gateways().may_send(Server(server), &Packet::parse(&bytes).unwrap())
    };
    assert!(may(0, "10.77.0.1", UDP, &[]) && !may(1, "10.77.0.1", UDP, &[]));
    assert!(may(1, "10.5.0.1", UDP, &[]) && !may(2, "10.4.0.1", UDP, &[]));
    let about = |to| {
        let quote = samples::packet("10.77.0.8", to, UDP, &[]);
        // The ICMP header of "fragmentation needed", with an MTU of 1280.
        [vec![3, 4, 0, 0, 0, 0, 5, 0], quote].concat()
    };
    let error = about("10.5.0.1");
    assert!(may(2, "192.0.2.1", ICMP, &error) && !may(4, "192.0.2.1", ICMP, &error));
    assert!(!may(2, "10.77.0.1", ICMP, &error));
    assert!(!may(4, "192.0.2.1", ICMP, &about("10.77.0.5")));
}

#[test]
fn every_holder_may_send_from_a_prefix() {
    let table = table(&[("::/0", 1, Up, 1), ("::/0", 4, Drained, 3)]);
    let holds = |server| table.holds(Server(server), "2001:db8::1".parse().unwrap());
    assert_eq!([1, 2, 4].map(holds), [true, false, true]);
}

#[test]
fn a_tag_names_the_same_holder_wherever_it_is_read_and_whoever_else_comes_or_goes() {
    let address = "192.0.2.1".parse().unwrap();
    let seen_from = |rows: &[(u32, u32)]| {
        let row = |&(server, distance)| ("192.0.2.0/24", server, Up, distance);
        table(&Vec::from_iter(rows.iter().map(row).chain([(
            "0.0.0.0/0",
            7,
            Up,
            1,
        )])))
    };
    let source = seen_from(&[(2, 1), (5, 1), (33, 1)]);
    let tag = source.tag_of(Server(5), address).unwrap();
    for others in [&[(2, 1), (5, 9)][..], &[(5, 1)], &[(1, 1), (5, 2), (6, 1)]] {
        assert_eq!(seen_from(others).tagged(address, tag), Some(Server(5)));
    }
    assert_eq!(seen_from(&[(2, 1)]).tagged(address, tag), None);
    assert_eq!(seen_from(&[(5, 1)]).tag_of(Server(5), address), Some(0));
    assert_eq!(source.tagged(address, 0), None);
    assert_eq!(
        source.tag_of(Server(33), address),
        None,
        "it has the tag of 2"
    );
    assert_eq!(
        source.tag_of(Server(7), address),
        None,
        "its prefix is shorter"
    );
}
