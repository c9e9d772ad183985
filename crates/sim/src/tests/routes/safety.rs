//! Announcements that must not count.

use dpillar_wire::auth::Key;
use dpillar_wire::control::{Announcement, AnnouncementSource, Frame, Message, Page, PageId};

use super::*;

fn page(origin: u32, sequence: u64, prefixes: &[IpNet]) -> Message {
    let announcement = |&prefix| Announcement {
        prefix,
        source: AnnouncementSource::TABLE,
    };
    Message::Pages(vec![Page {
        id: PageId {
            origin: Server(origin),
            number: 0,
        },
        sequence,
        announcements: prefixes.iter().map(announcement).collect(),
    }])
}

/// Has a running server say something that its node never would.
fn forge(sim: &mut Sim, sender: u32, message: Message) {
    sim.with(Server(sender), |node, _| {
        node.broadcast(Port::Left, message)
    });
    sim.run(100 * MS);
}

#[test]
fn nothing_counts_by_default_but_pages_still_pass_through() {
    let mut sim = running(2, 4);
    sim.accept_all();
    sim.start(Server(0));
    sim.start(Server(2));
    sim.announce(Server(0), [host(0)]);
    sim.announce(Server(1), [host(1)]);
    sim.run(SECOND);
    assert!(believed(&sim, Server(1)).is_empty());
    assert_eq!(
        Vec::from_iter(believed(&sim, Server(2)).into_keys()),
        [host(0)]
    );
    let status = status(&sim, 1);
    assert_eq!(status.refused["outside_accept"], 2);
    assert!(status.warnings[0].starts_with("refusing 172.16.0.0/32 from 0:0000: outside"));
    assert!(route_problems(&sim, 1)[0].starts_with("cannot announce 172.16.0.1/32: outside"));

    // A reload takes up what was refused, with nothing sent again.
    let identity = Server(3);
    let settings = sim.settings.clone();
    let pages = sim.traffic[PAGES];
    sim.with(identity, |node, now| {
        node.reconfigure(
            Settings {
                identity,
                ..settings
            },
            now,
        )
    });
    assert!(believed(&sim, identity).contains_key(&host(0)));
    assert_eq!(sim.traffic[PAGES], pages);
}

#[test]
fn no_announcement_takes_a_servers_address() {
    let mut sim = accepting(4, 2, 1);
    let stolen = ["10.77.0.3/32", "10.77.0.0/16", "fd77::3/128"].map(net);
    sim.announce(Server(1), stolen.into_iter().chain([net("10.0.0.0/8")]));
    sim.run(SECOND);
    assert_eq!(status(&sim, 1).refused["fabric_prefix"], 3);
    // Nobody overrules a page in the name of a server that is gone.
    sim.kill(Server(7));
    forge(&mut sim, 1, page(7, 1, &stolen));
    assert_eq!(status(&sim, 0).refused["fabric_prefix"], 3);
    for address in ["10.77.0.3", "fd77::3"].map(|it| it.parse().unwrap()) {
        let table = sim.route_table(Server(0));
        assert_eq!(table.destination(address, 0), Some(Server(2)));
        assert!(!table.holds(Server(1), address) && !table.holds(Server(7), address));
    }
}

#[test]
fn a_server_overrules_a_false_page_whatever_its_sequence_number() {
    for sequence in [1, 2, 1 << 63, u64::MAX - 2, u64::MAX - 1, u64::MAX] {
        let mut sim = accepting(4, 2, 1);
        sim.announce(Server(1), [host(1)]);
        sim.run(SECOND);
        forge(&mut sim, 6, page(1, sequence, &[host(666)]));
        assert_all_believe(&sim, &[(host(1), 1)]);
        for number in 2..6 {
            sim.announce(Server(1), [host(number)]);
            sim.run(100 * MS);
            assert_all_believe(&sim, &[(host(number), 1)]);
            sim.run(4 * SECOND);
        }
        assert_quiet(&mut sim);
    }
}

#[test]
fn a_page_that_is_unsigned_or_replayed_changes_nothing() {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
    sim.settings.keyring.keys = vec![Key::new([7; 32])];
    sim.accept_all();
    sim.start_all();
    sim.log = Some(Vec::new());
    sim.announce(Server(1), [host(1)]);
    let sent = sim.log.take().into_iter().flatten();
    let (port, recorded) = { sent }
        .find_map(|(_, output)| match output {
            Output::Send(port, frame) => Some((port, frame)),
            _ => None,
        })
        .unwrap();
    sim.run(SECOND);
    sim.announce(Server(1), []);
    sim.run(RECOVERY_TIME);

    let mut frame = Frame::decode(&recorded, sim.fabric, &sim.settings.keyring).unwrap();
    assert!(matches!(frame.message, Message::Pages(_)));
    frame.counter = 1 << 40;
    frame.message = page(1, 9, &[host(1)]);
    let unsigned = frame.encode(sim.fabric, DEFAULT_ETHERTYPE, &Keyring::default());
    let pages = sim.traffic[PAGES].0;
    sim.transmit(Server(1), port, &recorded);
    sim.transmit(Server(1), port, &unsigned);
    sim.run(SECOND);
    assert_eq!(sim.traffic[PAGES].0, pages + 2);
    assert_all_believe(&sim, &[]);
}
