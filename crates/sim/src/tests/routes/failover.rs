//! Which holder a flow goes to, as holders come and go.

use dpillar_protocol::StaticRoute;

use super::*;

const FLOWS: u32 = 64;
const HOLDERS: [Server; 3] = [Server(0), Server(11), Server(22)];

/// The holder that each flow is sent to, by its source and its number.
fn choices(sim: &Sim) -> BTreeMap<(Server, u32), Server> {
    let address = "198.51.100.1".parse().unwrap();
    let clients = live(sim).into_iter().filter(|it| !HOLDERS.contains(it));
    let flows = clients.flat_map(|from| (0..FLOWS).map(move |flow| (from, flow)));
    let choice = |(from, flow)| ((from, flow), sim.holder_for(from, address, flow).unwrap());
    flows.map(choice).collect()
}

/// One fabric in which the holders of a default route are configured, and one in which they
/// announce.
fn with_three_gateways() -> [Sim; 2] {
    let prefix = net("0.0.0.0/0");
    let mut configured = Sim::new(Fabric::new(4, 3).unwrap(), 1);
    let via = HOLDERS.into();
    configured.settings.routes = vec![StaticRoute { prefix, via }];
    configured.start_all();
    let mut announced = accepting(4, 3, 1);
    for holder in HOLDERS {
        announced.announce(holder, [prefix]);
    }
    announced.run(10 * MS);
    [configured, announced]
}

/// Asserts that all the flows that went to the holder `lost` have moved, and that no others have.
#[track_caller]
fn assert_only_flows_of(lost: Server, before: &BTreeMap<(Server, u32), Server>, sim: &mut Sim) {
    assert!(before.values().any(|&holder| holder == lost));
    for ((from, flow), new) in choices(sim) {
        let old = before[&(from, flow)];
        assert_eq!(old != new, old == lost, "flow {flow} from {from:?}");
        assert!(sim.deliver(from, new, flow).is_ok());
    }
}

#[test]
fn flows_go_to_the_nearest_holders_and_are_spread_over_them() {
    for sim in with_three_gateways() {
        let mut used: BTreeMap<Server, BTreeSet<Server>> = BTreeMap::new();
        for ((from, _), holder) in choices(&sim) {
            used.entry(from).or_default().insert(holder);
        }
        assert!(used.values().any(|holders| holders.len() > 1));
        for (from, holders) in used {
            let distances = sim.true_distances(from);
            let distance = |holder: &Server| distances[holder.0 as usize];
            let least = HOLDERS.iter().map(distance).min().unwrap();
            let nearest = HOLDERS.into_iter().filter(|it| distance(it) == least);
            assert_eq!(holders, nearest.collect());
        }
    }
}

#[test]
fn only_the_flows_of_a_holder_that_dies_move_and_they_come_back() {
    for mut sim in with_three_gateways() {
        let before = choices(&sim);
        sim.kill(HOLDERS[1]);
        sim.run(sim.settings.timers.hold() + 30 * MS);
        assert_only_flows_of(HOLDERS[1], &before, &mut sim);
        sim.start(HOLDERS[1]);
        if sim.settings.routes.is_empty() {
            sim.announce(HOLDERS[1], [net("0.0.0.0/0")]);
        }
        // Not before it has settled.
        sim.run(30 * MS);
        assert_only_flows_of(HOLDERS[1], &before, &mut sim);
        sim.run(SECOND);
        assert_eq!(choices(&sim), before);
    }
}

#[test]
fn flows_leave_a_drained_holder_unless_all_are_drained() {
    for mut sim in with_three_gateways() {
        let before = choices(&sim);
        sim.with(HOLDERS[0], |node, _| node.set_drained(true));
        sim.run(10 * MS);
        assert_only_flows_of(HOLDERS[0], &before, &mut sim);
        for holder in HOLDERS {
            sim.with(holder, |node, _| node.set_drained(true));
        }
        sim.run(10 * MS);
        assert_eq!(choices(&sim), before);
    }
}

#[test]
fn a_fault_on_the_way_to_a_holder_moves_no_flow() {
    for mut sim in with_three_gateways() {
        let before = choices(&sim);
        sim.set_cable(HOLDERS[0], Port::Left, CableCondition::Cut);
        sim.set_cable(Server(5), Port::Right, CableCondition::Cut);
        sim.run(SECOND);
        assert_eq!(choices(&sim), before);
    }
}

#[test]
fn a_configured_prefix_without_a_holder_is_named() {
    let [mut sim, _] = with_three_gateways();
    assert!(status(&sim, 1).warnings.is_empty());
    HOLDERS.into_iter().for_each(|holder| sim.kill(holder));
    sim.run(SECOND);
    let status = status(&sim, 1);
    assert_eq!((status.reachable, status.configured_without_holder), (0, 1));
    assert!(status.warnings[0].starts_with("no holder of 0.0.0.0/0 can be reached"));
}

#[test]
fn distances_in_a_partly_filled_fabric_are_those_of_its_own_paths() {
    let fabric = Fabric::new(6, 3).unwrap();
    for servers in [5, 13, 29, 40] {
        let mut sim = Sim::new(fabric, 1);
        sim.settings.members = Membership::first(fabric, servers).unwrap();
        sim.accept_all();
        sim.start_all();
        for server in live(&sim) {
            sim.announce(server, [host(server.0 as usize)]);
        }
        sim.run(100 * MS);
        for from in live(&sim) {
            let table = sim.route_table(from);
            let truth = sim.true_distances(from);
            assert_eq!(table.entries().len(), servers as usize);
            for holder in table.entries().flat_map(|entry| entry.holders) {
                assert_eq!(holder.state, HolderState::Up);
                assert_eq!(holder.distance, truth[holder.server.0 as usize]);
            }
        }
    }
}
