//! Tests of the server's page, drawn on ratatui's test back end, and of the figures behind it.

mod fabric;

use std::time::{Duration, Instant};

use dpillar_metrics::{Packets, RunState, Status, Totals};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Buffer;
use ratatui::crossterm::event::KeyCode;
use ratatui::style::Color;
use serde_json::{Value, from_value, json};

use super::server::{DaemonReading, ServerReport};
use super::view::{View, ViewOptions};
use super::{server_page, text};

const SECOND: Duration = Duration::from_secs(1);
const OPTIONS: ViewOptions = ViewOptions {
    interval: SECOND,
    has_color: true,
    shows_fabric: false,
    shows_all: false,
};

/// A healthy server of DPillar(4,3), whose traffic has been steady for `seconds`.
fn reading(start: Instant, seconds: u64) -> DaemonReading {
    let port = |port, nic, switch| {
        json!({
            "port": port, "interface": nic, "mtu": 1500, "carrier": true, "switch": switch,
            "switch_port": 1, "neighbors_up": 1, "neighbors_expected": 1, "misfits": 0,
            "queue_depth": 3, "queue_capacity": 1024,
        })
    };
    let busy = json!({
        "frames_in": 1000 * seconds, "bytes_in": 1_250_000 * seconds,
        "frames_out": 20_000 * seconds, "bytes_out": 25_000_000 * seconds, "ecn_marks": 0,
        "queue_wait": { "2500": seconds },
    });
    // The slowest packets are from before any interval.
    let hop_time = json!({ "25": 98 * seconds, "500": 2 * seconds, "100000": 5000 });
    let ports = [
        port("left", "eth0", "s2:00"),
        port("right", "eth1", "s0:00"),
    ];
    let status = Status {
        server: "0:000".into(),
        n: 4,
        k: 3,
        servers: 24,
        state: RunState::Running,
        ready: true,
        uptime_seconds: seconds,
        ports: from_value(json!(ports)).unwrap(),
        packets: Packets {
            originated: 19_500 * seconds,
            forwarded: 500 * seconds,
            delivered: 0,
        },
        drops: from_value(json!({ "no_route": 900, "queue_delay": 7 * seconds })).unwrap(),
        counters: Totals {
            seconds: seconds as f64,
            left: from_value(busy).unwrap(),
            hop_time: from_value(hop_time).unwrap(),
            ..Totals::default()
        },
        ..Status::default()
    };
    let neighbors = [
        neighbor("left", "2:000", "up"),
        neighbor("right", "1:000", "up"),
    ];
    DaemonReading {
        taken: start + SECOND * seconds as u32,
        status,
        neighbors: from_value(json!(neighbors)).unwrap(),
        diagnosis: Default::default(),
    }
}

fn neighbor(port: &str, server: &str, state: &str) -> Value {
    json!({
        "port": port, "server": server, "state": state, "switch": "s2:00", "switch_port": 3,
        "mac": "02:00:00:00:00:01", "state_seconds": 10.0,
        "loss_in": if server.ends_with(".80") { 0.031 } else { 0.0 },
        "sent_bits_per_second": if server == "1:000" { 5_000_000 } else { 0 },
        "sent_frames_per_second": 0, "received_bits_per_second": 0, "received_frames_per_second": 0,
    })
}

/// A server on 48-port switches, with long names and a great deal wrong.
fn troubled(start: Instant, seconds: u64) -> DaemonReading {
    let mut reading = reading(start, seconds);
    let neighbors = (0..94).map(|number| {
        let port = if number < 47 { "left" } else { "right" };
        let state = if number == 90 { "small_mtu" } else { "up" };
        from_value(neighbor(port, &format!("3:23.23.23.{number}"), state)).unwrap()
    });
    reading.neighbors = neighbors.collect();
    let faults = (0..200).map(|number| {
        let cause = format!("cable {number} {}", "is in the wrong switch, ".repeat(4));
        from_value(json!({ "kind": "cable", "cause": cause })).unwrap()
    });
    reading.diagnosis.faults = faults.collect();
    let status = &mut reading.status;
    status.server = "3:23.23.23.23".into();
    status.problems = vec!["left: something is wrong here, ".repeat(3); 5];
    status
        .drops
        .extend((0..20).map(|number| (format!("reason_{number}"), 1)));
    for port in &mut status.ports {
        port.interface = Some("enp175s0f1np1v9".into());
        port.neighbors_up = 46;
        port.neighbors_expected = 47;
    }
    reading
}

/// A view that has had two readings, the second of them at the time returned.
fn view_of(reading: impl Fn(Instant, u64) -> DaemonReading) -> (View, Instant) {
    let start = Instant::now();
    let mut view = View::new(reading(start, 8), OPTIONS);
    view.update(Ok(reading(start, 10)));
    (view, start + SECOND * 10)
}

fn buffer(view: &mut View, now: Instant, width: u16, height: u16) -> Buffer {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view.draw(frame, now)).unwrap();
    terminal.backend().buffer().clone()
}

/// The text that a view draws on a screen of this size.
fn screen(view: &mut View, now: Instant, width: u16, height: u16) -> String {
    let buffer = buffer(view, now, width, height);
    let line = |y| String::from_iter((0..width).map(|x| buffer[(x, y)].symbol()));
    let lines = (0..height).map(|y| line(y).trim_end().to_owned() + "\n");
    lines.collect()
}

/// The number in the line `.. 90 neighbours hidden`.
#[track_caller]
fn hidden(screen: &str, noun: &str) -> usize {
    let count = |line: &str| {
        line.strip_prefix(".. ")?
            .split_once(noun)?
            .0
            .trim()
            .parse()
            .ok()
    };
    let found = screen.lines().find_map(count);
    found.unwrap_or_else(|| panic!("no {noun} is hidden in\n{screen}"))
}

#[test]
fn a_healthy_server_shows_the_rates_between_two_readings() {
    let (mut view, now) = view_of(reading);
    let expected = "\
0:000 is healthy   DPillar(4,3), 24 servers   kernel off   up 10s
PKT/S   originated 19.5k  forwarded 500    delivered 0      dropped 7
LATENCY p50 <25us   p99 <500us    FABRIC no faults

PORT   NIC   LINK    IN b/s  pkt/s  OUT b/s  pkt/s   QUEUE  WAIT p99  ECN/s
left   eth0  up 1/1   10.0M  1.00k     200M  20.0k  3/1024    <2.5ms      0
right  eth1  up 1/1       0      0        0      0  3/1024         -      0

NEIGHBOR  PORT   STATE  IN b/s  pkt/s   LOSS  OUT b/s  pkt/s   LOSS    FOR
1:000     right  up          0      0      0    5.00M      0      -    10s
2:000     left   up          0      0      0        0      0      -    10s

DROPS        pkt/s  TOTAL
queue_delay      7     70
no_route         0    900

 q quit   f fabric   a all rows   every 1s
";
    let shown = screen(&mut view, now, 80, 17);
    assert!(shown == expected, "{shown}");
}

#[test]
fn a_crowded_screen_has_the_worst_first_and_counts_the_rest() {
    let (mut view, now) = view_of(troubled);
    let mut neighbors_shown = Vec::new();
    for (width, height) in [(80, 24), (160, 60)] {
        let shown = screen(&mut view, now, width, height);
        let rows = |start| Vec::from_iter(shown.lines().filter(|line| line.starts_with(start)));
        // The title begins with this server's name, which is like its neighbours'.
        let neighbors = &rows("3:23.23.23.")[1..];
        assert!(neighbors[0].contains("23.90  right  small_mtu"), "{shown}");
        assert!(neighbors[1].contains("23.80") && neighbors[1].contains("3.1%"));
        assert_eq!(neighbors.len() + hidden(&shown, "neighbour"), 94);
        assert_eq!(rows("cable ").len() + hidden(&shown, "fault"), 200);
        assert!(!rows("cable 0 ").is_empty(), "{shown}");
        assert!(!rows("queue_delay").is_empty(), "{shown}");
        assert!(rows("left  ")[0].contains("<2.5ms"), "{shown}");
        assert_eq!(rows("right  ").len(), 1, "{shown}");
        neighbors_shown.push(neighbors.len());
    }
    assert!(neighbors_shown[1] > 3 * neighbors_shown[0]);
}

#[test]
fn scrolling_reaches_every_row() {
    let (mut view, now) = view_of(troubled);
    view.press(KeyCode::Char('a'));
    let mut seen = String::new();
    for _ in 0..30 {
        seen += &screen(&mut view, now, 80, 24);
        view.press(KeyCode::PageDown);
    }
    assert!((0..200).all(|number| seen.contains(&format!("cable {number} "))));
    assert!((0..94).all(|number| seen.contains(&format!("\n3:23.23.23.{number} "))));
    assert!(!seen.contains("hidden"));
    view.press(KeyCode::Home);
    assert!(screen(&mut view, now, 80, 24).contains("is degraded"));
}

#[test]
fn the_plain_text_has_every_row_once_and_wide_characters_as_they_are() {
    let mut reading = troubled(Instant::now(), 1);
    reading.status.problems = vec!["網卡 is down".into()];
    let page = server_page::page(&ServerReport::new(None, &reading), 80);
    let lines: Vec<_> = page.to_text(80).collect();
    assert!(lines.contains(&"網卡 is down".into()));
    let numbers = lines.iter().filter_map(|line| {
        let number = line.strip_prefix("cable ")?.split(' ').next()?;
        number.parse::<u32>().ok()
    });
    assert!(numbers.eq(0..200));
    assert_eq!(lines.last().unwrap(), "  switch, is in the wrong switch,");
}

#[test]
fn a_narrow_screen_never_shows_a_part_of_a_figure_as_the_whole() {
    let (mut view, now) = view_of(reading);
    let whole = "left eth0 up 1/1 10.0M 1.00k 200M 20.0k 3/1024 <2.5ms 0";
    for width in 8..=80 {
        let shown = screen(&mut view, now, width, 24);
        let port = shown.lines().find(|line| line.starts_with("left")).unwrap();
        let is_whole = |cell| whole.split(' ').any(|known| known == cell);
        assert!(port.split_whitespace().all(is_whole), "{shown}");
        let rates = shown.lines().nth(1).unwrap();
        assert!(
            rates.ends_with("dropped 7") || rates.ends_with(".."),
            "{shown}"
        );
    }
}

#[test]
fn any_screen_however_small_begins_with_the_servers_name() {
    let (mut view, now) = view_of(troubled);
    for key in [KeyCode::Null, KeyCode::Char('a')] {
        view.press(key);
        for width in [0, 1, 2, 3, 9, 40] {
            for height in [0, 1, 2, 3, 4, 7, 12] {
                let shown = screen(&mut view, now, width, height);
                assert!(width < 9 || height == 0 || shown.starts_with("3:23.23"));
            }
        }
    }
}

#[test]
fn a_low_screen_spends_its_lines_on_rows() {
    let (mut view, now) = view_of(reading);
    let shown = screen(&mut view, now, 40, 9);
    assert!(shown.contains("\nright  eth1"), "{shown}");
    assert_eq!(hidden(&shown, "neighbour"), 2);
}

#[test]
fn a_daemon_that_is_late_or_gone_is_named_and_a_restart_gives_no_false_rate() {
    let (mut view, now) = view_of(reading);
    let late = screen(&mut view, now + SECOND * 5, 80, 24);
    assert!(late.starts_with("These figures are 5s old: the daemon does not answer"));
    view.update(Err(anyhow::anyhow!("no daemon is running")));
    let gone = screen(&mut view, now + SECOND, 80, 24);
    assert!(gone.starts_with("These figures are 1s old: no daemon is running\n0:000 is"));
    // The new daemon has run for longer than the old one had, and has counted more.
    view.update(Ok(reading(now + SECOND, 20)));
    let back = screen(&mut view, now + SECOND * 21, 80, 24);
    assert!(back.starts_with("0:000 is") && back.contains("originated -"));
    view.update(Ok(reading(now + SECOND, 21)));
    assert!(screen(&mut view, now + SECOND * 22, 80, 24).contains("originated 19.5k"));
}

#[test]
fn control_characters_from_the_daemon_are_spelled_out() {
    let (mut view, now) = view_of(|start, seconds| {
        let mut reading = reading(start, seconds);
        reading.status.ports[0].interface = Some("a\x1b[2J".into());
        reading.status.problems = vec!["one\ntwo\u{9b}\u{202e} 網卡".into()];
        reading
    });
    let shown = screen(&mut view, now, 100, 24);
    assert!(shown.contains(r"a\u{1b}[2J"), "{shown}");
    assert!(shown.contains(r"one\ntwo\u{9b}\u{202e} 網"), "{shown}");
}

#[test]
fn without_color_no_cell_has_any() {
    for has_color in [true, false] {
        let now = Instant::now();
        let mut view = View::new(
            troubled(now, 1),
            ViewOptions {
                has_color,
                ..OPTIONS
            },
        );
        let cells = buffer(&mut view, now, 80, 24).content;
        assert_eq!(cells.iter().any(|cell| cell.fg != Color::Reset), has_color);
    }
}

#[test]
fn a_quantity_takes_five_characters_at_most() {
    let values = [
        0.0, 0.01, 0.5, 12.4, 999.4, 999.5, 9_996.0, 99_960.0, 2.5e10,
    ];
    let shown = values.map(|value| text::quantity(Some(value)));
    let expected = [
        "0", "0.1", "0.5", "12", "999", "1.00k", "10.0k", "100k", "25.0G",
    ];
    assert_eq!(shown, expected);
}
