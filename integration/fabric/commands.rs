//! What an operator can ask of a running daemon.

use std::process::Command;

use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_topology::Server;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use dpillar_testing::*;

#[test]
fn status_neighbors_and_faults_describe_a_healthy_server() {
    let lab = lab(4, 2);
    let me = server(&lab, "1:01");
    let status = cli_json(&lab, me, "status");
    assert_eq!(
        (&status["server"], &status["healthy"]),
        (&json!("1:01"), &json!(true))
    );
    assert_eq!(status["host"]["addresses"], json!(["10.77.0.6", "fd77::6"]));
    assert_eq!(status["host"]["mtu"], 1482);
    let text = succeeded(cli(&lab, me, "status --check healthy"));
    assert!(
        text.starts_with("1:01 is healthy\n") && !text.contains('\x1b'),
        "{text}"
    );

    let neighbors = cli_json(&lab, me, "neighbors");
    let brief =
        |it: &Value| format!("{} {} {}", it["port"], it["server"], it["state"]).replace('"', "");
    let listed: Vec<_> = neighbors["neighbors"]
        .as_array()
        .unwrap()
        .iter()
        .map(brief)
        .collect();
    let expected = [
        "left 0:00",
        "left 0:01",
        "left 1:00",
        "right 1:11",
        "right 0:01",
        "right 0:11",
    ];
    assert_eq!(listed, expected.map(|it| format!("{it} up")));
    assert_eq!(succeeded(cli(&lab, me, "faults")), "no faults\n");
    for page in ["/healthz", "/readyz"] {
        assert_eq!(http_get(&lab, me, page), (200, "ok\n".into()));
    }
    assert_eq!(http_get(&lab, me, "/").0, 404);
}

#[test]
fn traceroute_and_ping_follow_the_route_without_ip() {
    let lab = lab(4, 3);
    let from = Server(0);
    sh(
        &lab,
        from,
        "nft add table inet t; nft add chain inet t c '{ type filter hook output priority 0; policy drop; }'",
    );
    for to in lab.fabric.servers().map(|to| lab.fabric.name(to)) {
        let route = format!("route -n 4 -k 3 0:000 {to} --flow 9 --json");
        let route = succeeded(
            Command::new(dpillar_binary())
                .args(route.split(' '))
                .output()
                .unwrap(),
        );
        let route: Value = serde_json::from_str(&route).unwrap();
        let trace = cli_json(&lab, from, &format!("traceroute {to} --flow 9"));
        assert_eq!(
            (&trace["path"], &trace["hops"]),
            (&route["path"], &route["hops"])
        );
        for hop in 0..route["hops"].as_u64().unwrap() as usize {
            let port = route["steps"][hop]["in"].as_str().unwrap();
            assert_eq!(trace["steps"][hop]["port"], port);
        }
    }
    let ping = cli_json(&lab, from, "ping (0,111) -c 3 -i 1ms");
    assert_eq!((&ping["received"], &ping["hops"]), (&json!(3), &json!(3)));
    for name in ["dp-1-110", "1:110/eth0", "10.77.0.15/16", "[fd77::f]:7477"] {
        let trace = cli_json(&lab, from, &format!("traceroute {name}"));
        assert_eq!(trace["destination"], "1:110", "{name}");
    }
    assert_eq!(cli(&lab, from, "ping 7:000").status.code(), Some(2));
    lab.stop(from, Signal::SIGKILL).unwrap();
    let output = cli(&lab, from, "status");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("no daemon is running"));
}

#[test]
fn a_verdict_stands_when_nobody_reads_the_output() {
    let lab = lab(2, 3);
    lab.stop(Server(1), Signal::SIGKILL).unwrap();
    eventually("the loss", || !lab.status(Server(0)).unwrap().healthy);
    for (arguments, code) in [
        ("status", 0),
        ("status --check healthy", 1),
        ("ping 2:000 -c 1000", 0),
        ("ping 1:000 -c 1000", 1),
        ("traceroute 1:000", 1),
    ] {
        let mut command = Command::new(dpillar_binary());
        command
            .args(arguments.split(' '))
            .arg("--socket")
            .arg(lab.file(Server(0), "sock"));
        let (_, unread) = std::io::pipe().unwrap();
        let output = command.stdout(unread).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{arguments}");
    }
}

#[test]
fn the_hint_of_a_failed_ping_works_as_it_is_typed() {
    let lab = lab(2, 3);
    lab.stop(Server(1), Signal::SIGKILL).unwrap();
    eventually("the loss", || !lab.status(Server(0)).unwrap().healthy);
    let ping = cli(&lab, Server(0), "ping -c 1 --tcp [fd77::1]:5 [fd77::2]:6");
    let said = String::from_utf8(ping.stderr).unwrap();
    let hint = said.split('`').nth(1).unwrap();
    let hint = hint.replacen("dpillar", "\"$0\"", 1);
    let trace = Command::new("sh")
        .args(["-c", &hint, dpillar_binary()])
        .output();
    let shown = String::from_utf8(trace.unwrap().stdout).unwrap();
    assert!(
        shown.starts_with("TCP [fd77::1]:5 -> [fd77::2]:6"),
        "{said}{shown}"
    );
}

#[test]
fn the_metrics_tell_of_the_traffic() {
    let lab = lab(2, 4);
    let connection = TcpConnection::open(&lab, Ends::new(Server(0), Server(2))).unwrap();
    connection.transfer(|sent| sent < 1 << 20).unwrap();
    assert_counters_add_up(&lab);
    let delivered = total(&lab, "dpillar_packets_total{path=\"delivered\"}");
    assert!(delivered > 700.0);
    assert_eq!(total(&lab, "dpillar_path_hops_sum"), 2.0 * delivered);
    assert_eq!(
        total(&lab, "dpillar_packets_total{path=\"forwarded\"}"),
        delivered
    );
    assert_eq!(
        total(&lab, "dpillar_hop_duration_seconds_count"),
        3.0 * delivered
    );
    assert_eq!(
        total(&lab, "dpillar_queue_wait_seconds_count"),
        2.0 * delivered
    );
    let metrics = scrape(&lab, Server(0));
    assert!(metrics.sum("dpillar_bytes_total{path=\"originated\"}") > f64::from(1 << 20));
    assert!(metrics.sum("dpillar_route_duration_seconds_count") > 0.0);
    assert_eq!(metrics.sum("dpillar_queue_capacity{port=\"left\"}"), 1024.0);
    assert_eq!(metrics.sum("dpillar_queue_depth"), 0.0);
    assert_eq!(
        metrics.sum("dpillar_neighbors{port=\"right\",state=\"up\"}"),
        1.0
    );
    // Four more neighbours add three series each, and more columns add none.
    let larger = dpillar_testing::lab(4, 2);
    let count = |lab| {
        let series = scrape(lab, Server(0)).0.into_keys();
        series.filter(|it| !it.contains("port_source")).count()
    };
    eventually("every link to be timed", || {
        count(&lab) + 4 * 3 == count(&larger)
    });

    let manual = std::fs::read_to_string("docs/reference/metrics.md").unwrap();
    let page = http_get(&lab, Server(0), "/metrics").1;
    let names = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE dpillar_")?.split(' ').next());
    let reasons = page
        .lines()
        .filter_map(|line| line.split_once("reason=\"")?.1.split('"').next());
    assert!(
        names.clone().count() > 0 && reasons.clone().count() > 0,
        "{page}"
    );
    for name in names.chain(reasons) {
        assert!(manual.contains(name), "the manual leaves out {name}");
    }
}

#[test]
fn a_reload_applies_what_it_can_and_a_bad_file_changes_nothing() {
    let lab = lab(2, 3);
    let me = Server(0);
    let good = std::fs::read_to_string(lab.file(me, "yaml")).unwrap();
    let reload = |extra: &str| {
        std::fs::write(lab.file(me, "yaml"), format!("{good}{extra}")).unwrap();
        lab.signal(me, Signal::SIGHUP).unwrap();
    };
    reload(
        "routing: min\nroutes: [{prefix: 192.0.2.0/24, via: '1:000'}]\ndatapath: {workers: 2}\n",
    );
    eventually("the route", || {
        sh(&lab, me, "ip route").contains("192.0.2.0/24 dev dp0")
    });
    eventually("the warning", || {
        log(&lab, me).contains("need a restart: datapath.workers\n")
    });
    let status = lab.status(me).unwrap();
    assert_eq!((status.routing.as_str(), status.workers), ("min", 1));

    reload("rooting: min\n");
    eventually("the error", || log(&lab, me).contains("the reload failed"));
    assert!(lab.status(me).unwrap().problems[0].contains("line 7"));
    assert_eq!(scrape(&lab, me).sum("dpillar_reload_failed"), 1.0);
    assert!(sh(&lab, me, "ip route").contains("192.0.2.0/24"));
    lab.ping_all(&everyone(&lab), false).unwrap();

    reload("");
    eventually("the route to go", || {
        !sh(&lab, me, "ip route").contains("192.0.2.0/24")
    });
    healthy(&lab);
}

#[test]
fn the_log_can_be_json() {
    let lab = lab_with(2, 2, Default::default(), |config| config.log_json = true);
    eventually("a neighbour", || {
        log(&lab, Server(0)).contains("neighbour up")
    });
    let log = log(&lab, Server(0));
    let lines: Vec<Value> = log
        .lines()
        .map(|it| serde_json::from_str(it).unwrap())
        .collect();
    assert_eq!(
        (&lines[0]["message"], &lines[0]["server"]),
        (&json!("started"), &json!("0:00"))
    );
}
