//! The wiring diagram of a plan, and the picture of a route.

use std::collections::BTreeMap;

use serde_json::json;

use crate::workdir::{Workdir, between};

/// Follows each line of a class, and gives the words in the boxes at its two ends.
fn trace(svg: &str, class: &str) -> Vec<[String; 2]> {
    let number =
        |line, name| -> u32 { between(line, &format!(" {name}=\""), "\"").parse().unwrap() };
    let mut words = BTreeMap::<_, Vec<_>>::new();
    let mut edges = [(0, 0); 2];
    for line in svg.lines().filter(|line| !line.contains("\"route\"")) {
        if line.starts_with("<rect") {
            let (x, y) = (number(line, "x"), number(line, "y"));
            edges = [x, x + number(line, "width")].map(|x| (x, y + number(line, "height") / 2));
            // A box covers whatever was drawn under it.
            words.extend(edges.map(|edge| (edge, Vec::new())));
        } else if line.contains("class=\"name\"") || line.contains("class=\"detail\"") {
            for edge in edges {
                words.get_mut(&edge).unwrap().push(between(line, ">", "<"));
            }
        }
    }
    let label = |point: &str| {
        let (x, y) = point.split_once(',').unwrap();
        words[&(x.parse().unwrap(), y.parse().unwrap())].join(" ")
    };
    let ends = |line| {
        let points: Vec<_> = between(line, "points=\"", "\"").split(' ').collect();
        [points[0], points[points.len() - 1]].map(label)
    };
    let start = format!("<polyline class=\"{class}");
    let lines = svg.lines().filter(|line| line.starts_with(&start));
    lines.map(ends).collect()
}

#[test]
fn the_lines_of_the_diagram_are_the_cabling_list() {
    for (n, k) in [(2, 2), (2, 3), (4, 2), (4, 4), (6, 3), (24, 2)] {
        let workdir = Workdir::new();
        workdir.ok(&format!("plan -n {n} -k {k} --out rack"));
        let listed = workdir.cables().into_iter().map(|cable| {
            let [nic, switch, port, server] =
                ["nic", "switch", "port", "server"].map(|c| &cable[c]);
            [
                format!("{nic} {switch} p{port}"),
                format!("p{port} {server}"),
            ]
        });
        let drawn = trace(&workdir.read("rack/wiring.svg"), "cable");
        assert_eq!(drawn, listed.collect::<Vec<_>>(), "DPillar({n},{k})");
    }
}

#[test]
fn an_open_fabric_is_drawn_with_its_direct_cables() {
    for size in ["2", "3", "7 -k 3", "10", "230"] {
        let workdir = Workdir::new();
        workdir.ok(&format!("plan --servers {size} --out rack"));
        let listed = workdir.cables().into_iter().filter_map(|cable| {
            let [nic, switch, port, server] =
                ["nic", "switch", "port", "server"].map(|c| &cable[c]);
            let Some(peer) = cable.get("direct_to_server").filter(|it| !it.is_empty()) else {
                return Some([
                    format!("{nic} {switch} p{port}"),
                    format!("p{port} {server}"),
                ]);
            };
            let far = &cable["direct_to_nic"];
            let ends = [
                format!("{nic} {peer} {far}"),
                format!("{far} {server} {nic}"),
            ];
            (cable["side"] == "right").then_some(ends)
        });
        let drawn = trace(&workdir.read("rack/wiring.svg"), "cable");
        assert_eq!(drawn, listed.collect::<Vec<_>>(), "{size}");
    }
}

#[test]
fn a_route_is_drawn_along_its_cables() {
    let workdir = Workdir::new();
    let route = workdir.json("route -n 4 -k 3 --routing sp 2:000 1:101 --svg route.svg");
    assert_eq!(route["path"], json!(["2:000", "0:100", "1:101"]));
    let ends = [["R", "1"], ["4", "L"], ["R", "1"], ["4", "L"]];
    assert_eq!(trace(&workdir.read("route.svg"), "route"), ends);
    workdir.ok("route -n 4 -k 3 0:000 0:000 --svg route.svg");
    assert!(trace(&workdir.read("route.svg"), "route").is_empty());
    workdir.refused(
        "route -n 16 -k 4 0:0000 1:0000 --svg route.svg",
        "2048 at most",
    );
}

#[test]
fn the_picture_in_the_manual_is_current() {
    let workdir = Workdir::new();
    workdir.ok("route -n 4 -k 3 --routing min 0:001 0:110 --svg route.svg");
    assert_eq!(
        workdir.read("route.svg"),
        include_str!("../../docs/img/route.svg")
    );
}
