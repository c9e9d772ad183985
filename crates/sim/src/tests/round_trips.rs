//! The round trips to the neighbours show a queue in a switch, for as long as it is there.

use super::checks::*;
use super::*;

const FULL: NicId = (Server(5), Port::Left);

/// The round trips on all the links of `FULL`, in milliseconds.
fn round_trips(sim: &Sim) -> Vec<f64> {
    let neighbors = report(sim, FULL.0).neighbors().into_iter();
    let on_port = neighbors.filter(|it| it.port == FULL.1);
    Vec::from_iter(on_port.map(|it| 1e3 * it.round_trip_seconds.unwrap()))
}

#[test]
fn a_port_that_sends_no_data_sees_its_queue_on_every_link_and_soon_sees_it_go() {
    let mut sim = Sim::new(Fabric::new(8, 2).unwrap(), 1);
    sim.start_all();
    sim.run(SECOND);
    let is_idle = |sim: &Sim| round_trips(sim).iter().all(|&time| time < 10.0);
    assert!(is_idle(&sim), "{:?}", round_trips(&sim));

    // The queue holds 150 ms, which is longer than a proof waits for its answer.
    let (rate, limit) = (10e6, 187_500);
    let impairment = Impairment {
        congestion: Some(Congestion::Queue { rate, limit }),
        ..Impairment::default()
    };
    sim.cables.impairments.insert(FULL, impairment);
    sim.cables.load = Load::even(4000);
    let flood = [(neighbors(&sim, FULL)[0], FULL)];
    sim.run_with_data(&flood, 10 * SECOND, |_| false);
    let times = round_trips(&sim);
    assert_eq!(times.len(), 7);
    let shows_queue = |time| (130.0..160.0).contains(time);
    assert!(times.iter().all(shows_queue), "{times:?}");

    sim.run(SECOND);
    assert!(is_idle(&sim), "{:?}", round_trips(&sim));
}
