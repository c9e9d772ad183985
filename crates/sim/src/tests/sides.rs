//! Servers that have left and right swapped, and that change sides as the daemon does.

use super::checks::*;
use super::resizing::*;
use super::*;

/// Lets time pass, and changes the sides of each server that asks for it. Returns those.
fn mend(sim: &mut Sim) -> Vec<Server> {
    let mut changed = Vec::new();
    for _ in 0..30 {
        sim.log = Some(Vec::new());
        sim.run(100 * MS);
        for (server, output) in sim.log.take().unwrap() {
            if matches!(output, Output::Swapped(_)) {
                sim.change_sides(server);
                changed.push(server);
            }
        }
    }
    changed.sort();
    changed
}

#[test]
fn just_the_swapped_servers_change_sides_however_many_they_are() {
    for (n, k, count) in [
        (4, 2, 3),
        (4, 2, 6),
        (6, 2, 9),
        (2, 3, 3),
        (2, 5, 5),
        (4, 3, 13),
    ] {
        for share in [0.2, 0.5, 1.0] {
            let mut sim = Sim::new(Fabric::new(n, k).unwrap(), count.into());
            let members = first(sim.fabric, count);
            sim.settings.members = members.clone();
            cable_for(&mut sim, count);
            // Unless all are swapped, no two twins are.
            let is_swapped = |&it: &Server| {
                share == 1.0 || (sim.rng.f32() < share && (k > 2 || it.0 < sim.fabric.rows()))
            };
            let swapped = Vec::from_iter(members.servers().filter(is_swapped));
            swapped.iter().for_each(|&server| sim.change_sides(server));
            sim.start_all();
            assert_eq!(mend(&mut sim), swapped, "{members}");
            assert_exact(&mut sim, "mended");
        }
    }
}

#[test]
fn one_of_two_servers_changes_sides() {
    let mut sim = partial(4, 2, 2);
    sim.change_sides(Server(0));
    assert_eq!(mend(&mut sim).len(), 1);
    assert!(sim.deliver(Server(0), sim.fabric.at_rank(1), 0).is_ok());
}

#[test]
fn no_other_mistake_makes_a_server_change_sides() {
    let mistakes: [fn(&mut Sim); 4] = [
        // Both cables are in one switch.
        |sim| sim.switching.plug_into((Server(0), Port::Left), Switch(0)),
        // One is in the other's switch, and the other is out.
        |sim| {
            sim.switching.plug_into((Server(0), Port::Left), Switch(0));
            sim.set_cable(Server(0), Port::Right, CableCondition::Cut);
        },
        // The files of two twins are exchanged.
        |sim| {
            for (place, identity) in [(Server(0), Server(4)), (Server(4), Server(0))] {
                sim.start_as(
                    place,
                    Settings {
                        identity,
                        ..sim.settings.clone()
                    },
                );
            }
        },
        // A server has the file of its twin, which is off.
        |sim| {
            sim.kill(Server(0));
            sim.start_as(Server(4), sim.settings.clone());
        },
    ];
    for mistake in mistakes {
        let mut sim = running(4, 2);
        mistake(&mut sim);
        assert_eq!(mend(&mut sim), []);
    }
}
