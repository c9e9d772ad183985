//! Tests of sweeps over made-up fabrics, and of the fabric's page.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use dpillar_api::{InvalidRequest, LinksReply};
use dpillar_topology::Fabric;
use dpillar_topology::membership::Membership;

use super::*;
use crate::cli::top::fabric::FabricReport;
use crate::cli::top::sweep::{IN_FLIGHT, QUERY_GAP, Sweep};

/// A server's answer, with one port that sends as much as the first of `links`.
fn answer(server: &str, links: Value) -> LinksReply {
    let sent = links[0]["sent_bits_per_second"].as_u64().unwrap_or(0);
    let port = json!({
        "port": "right", "switch": "sw0:00",
        "sent_bits_per_second": sent, "received_bits_per_second": 0,
    });
    let answer =
        json!({ "outcome": "answered", "server": server, "ports": [port], "links": links });
    from_value(answer).unwrap()
}

/// A list of one link. In each pair, the first figure is for the direction to the neighbour, and
/// the second for that from it.
fn link(neighbor: &str, megabits: [u64; 2], loss: [f64; 2]) -> Value {
    json!([{
        "port": "right", "switch": "sw0:00", "neighbor": neighbor,
        "sent_bits_per_second": megabits[0] * 1_000_000, "loss_out": loss[0],
        "received_bits_per_second": megabits[1] * 1_000_000, "loss_in": loss[1],
    }])
}

fn report(
    reading: &DaemonReading,
    limit: usize,
    query: impl Fn(&str) -> Result<LinksReply> + Sync,
) -> FabricReport {
    let sweep = Sweep::run(reading, limit, query, |_| Continue(()));
    FabricReport::new(reading, sweep.unwrap())
}

#[test]
fn the_page_says_that_an_idle_links_loss_is_rough() {
    let (mut view, now) = view_of(reading);
    view.press(KeyCode::Char('f'));
    let report = report(&reading(now, 0), 24, |server| {
        Ok(match server {
            "0:000" => answer(server, link("1:000", [0, 0], [0.02, 0.0])),
            _ => answer(server, json!([])),
        })
    });
    view.update_fabric(Ok(report));
    let shown = screen(&mut view, now, 80, 24);
    assert!(
        shown.contains("1 with loss (idle: rough, last minute)\n"),
        "{shown}"
    );
}

#[test]
fn the_page_ranks_each_link_once_and_accounts_for_every_server() {
    let (mut view, now) = view_of(reading);
    view.press(KeyCode::Char('f'));
    assert!(screen(&mut view, now, 80, 24).starts_with("Asking the fabric's servers"));
    let mut report = report(&reading(now, 0), 24, |server| {
        Ok(match server {
            "0:000" => answer(server, link("1:000", [100, 2], [0.02, 0.0])),
            "1:000" => answer(server, link("0:000", [2, 97], [0.0, 0.03])),
            // The other end of this link does not answer.
            "0:001" => answer(server, link("1:001", [0, 300], [0.0, 0.0])),
            "1:001" => LinksReply::Silent,
            "2:110" | "2:111" => LinksReply::Unreachable,
            _ => answer(server, json!([])),
        })
    });
    report.seconds = 0.12;
    view.update_fabric(Ok(report));
    let expected = "\
DPillar(4,3) from 0:000   no faults
SERVERS 21 of 24 answered, 3 did not, 0 not asked, in 0.1s
LINKS   3 with traffic, 1 with loss

LOSSIEST LINKS  SWITCH    b/s   LOSS
0:000 -> 1:000  sw0:00   100M   3.0%

BUSIEST LINKS   SWITCH    b/s   LOSS    BUSIEST PORTS  SWITCH  IN b/s  OUT b/s
1:001 -> 0:001  sw0:00   300M      0    0:000/right    sw0:00       0     100M
0:000 -> 1:000  sw0:00   100M   3.0%    1:000/right    sw0:00       0    2.00M
1:000 -> 0:000  sw0:00  2.00M      0

NO ANSWER
2 servers that no path leads to: 2:110 2:111
1 server that gave no answer in time: 1:001
 q quit   f this server   a all rows   every 1s
";
    let shown = screen(&mut view, now, 80, 16);
    assert!(shown == expected, "{shown}");
    assert!(screen(&mut view, now, 60, 24).contains("\nBUSIEST PORTS"));
    view.press(KeyCode::Char('f'));
    assert!(screen(&mut view, now, 80, 24).starts_with("0:000 is healthy"));
}

#[test]
fn a_sweep_of_a_huge_fabric_keeps_its_bounds_and_begins_with_the_faulty_cables() {
    let mut reading = reading(Instant::now(), 0);
    reading.status.n = 48;
    reading.status.k = 4;
    reading.status.servers = 1_327_104;
    let fault = json!({ "kind": "cable", "server": "3:9.9.9.9", "port": "left", "cause": "" });
    reading.diagnosis.faults = vec![from_value(fault).unwrap()];
    for answer_time in [Duration::ZERO, QUERY_GAP * 2 * IN_FLIGHT as u32] {
        let (in_flight, asked) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
        let report = report(&reading, 40, |server| {
            assert!(in_flight.fetch_add(1, SeqCst) < IN_FLIGHT);
            asked.lock().unwrap().push(server.to_owned());
            std::thread::sleep(answer_time);
            in_flight.fetch_sub(1, SeqCst);
            Ok(answer(server, json!([])))
        });
        assert_eq!((report.answered, report.not_asked), (40, 1_327_064));
        assert!(report.seconds >= 39.0 / 200.0);
        assert!(asked.lock().unwrap().contains(&"3:9.9.9.9".into()));
    }
}

#[test]
fn a_sweep_finds_every_member_of_a_fabric_with_retired_servers() {
    let fabric = Fabric::new(4, 3).unwrap();
    let retired = [3, 7].map(|rank| fabric.at_rank(rank));
    let members = Membership::first(fabric, 15).unwrap();
    let members = members.without(&retired).unwrap();
    let mut reading = reading(Instant::now(), 0);
    reading.status.servers = members.count();
    let report = report(&reading, 2000, |server| {
        if members.contains(fabric.parse_server(server)?) {
            Ok(answer(server, json!([])))
        } else {
            Err(InvalidRequest("no such server".into()).into())
        }
    });
    assert_eq!((report.answered, report.not_asked), (13, 0));
}

#[test]
fn a_sweep_finds_every_member_of_an_open_fabric_by_its_name_there() {
    let fabric = Fabric::open(2, None).unwrap();
    let members = Membership::first(fabric, 11).unwrap();
    let (mut view, now) = view_of(reading);
    let mut reading = reading(now, 0);
    let status = &mut reading.status;
    (status.n, status.k, status.open) = (fabric.n(), fabric.k(), true);
    (status.server, status.servers) = ("0:00".into(), members.count());
    let asked = Mutex::new(Vec::new());
    let report = report(&reading, 2000, |server| {
        asked.lock().unwrap().push(server.to_owned());
        Ok(answer(server, json!([])))
    });
    let names = members.servers().map(|server| fabric.name(server));
    let asked = asked.into_inner().unwrap().into_iter();
    assert_eq!(BTreeSet::from_iter(asked), names.collect());
    view.press(KeyCode::Char('f'));
    view.update_fabric(Ok(report));
    assert!(screen(&mut view, now, 80, 24).starts_with("DPillar(any,2) from 0:00"));
}

#[test]
fn a_lost_query_is_sent_again_and_a_sweep_ends_early_if_it_fails_or_is_cancelled() {
    let reading = reading(Instant::now(), 0);
    let queries = AtomicUsize::new(0);
    let first_is_lost = |server: &str| match queries.fetch_add(1, SeqCst) {
        0 => Ok(LinksReply::Silent),
        _ => Ok(answer(server, json!([]))),
    };
    assert_eq!(report(&reading, 1, first_is_lost).answered, 1);
    let cancelled = Sweep::run(&reading, 24, first_is_lost, |_| Break(()));
    assert!(cancelled.unwrap().answers.len() <= IN_FLIGHT);
    let failed = Sweep::run(&reading, 24, |_| anyhow::bail!("gone"), |_| Continue(()));
    assert_eq!(failed.err().unwrap().to_string(), "gone");
}
