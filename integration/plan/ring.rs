//! Two to five servers, cabled directly in a ring.

use serde_json::json;

use crate::workdir::Workdir;

#[test]
fn a_few_servers_get_a_ring_and_no_switch() {
    for servers in 2..=5 {
        let workdir = Workdir::new();
        let (said, _) = workdir.again(&format!("--servers {servers}"));
        let headline = format!("{servers} servers, no switch, {servers} direct cables");
        assert!(said.contains(&headline), "{said}");
        assert!(said.contains("  no single point of failure\n"), "{said}");
        assert!(
            said.contains("a switch takes the place of the cable"),
            "{said}"
        );
        assert_eq!(said.contains("-k 2 is wiser"), servers > 2, "{said}");
        assert_eq!(said.contains("WEIGHED"), servers > 2, "{said}");
        assert!(!workdir.read("rack/parts.csv").contains("switch"));
        assert!(!workdir.read("rack/wiring.svg").contains(">sw"));

        let cables = workdir.cables();
        assert_eq!(cables.len(), 2 * servers);
        for end in &cables {
            let mut far = cables
                .iter()
                .filter(|it| it["switch"] == end["switch"] && *it != end);
            let other = far.next().unwrap();
            assert!(far.next().is_none() && other["side"] != end["side"]);
            for column in ["server", "nic", "host"] {
                assert_eq!(end[&format!("direct_to_{column}")], other[column]);
            }
        }
    }
    let plan = Workdir::new().json("plan --servers 6 --out rack");
    assert_eq!([&plan["k"], &plan["direct_cables"]], [2, 0]);
}

#[test]
fn a_ring_grows_onto_a_switch_in_place_of_one_cable() {
    let workdir = Workdir::new();
    assert_eq!(workdir.json("plan --servers 3 --out rack")["ring"], true);
    let plan = workdir.json("plan --servers 4 --out rack --force");
    assert_eq!(plan["ring"], false);
    assert_eq!(plan["new"]["switches"], json!(["sw0:00"]));
    let replaced = json!([{ "right_of": "0:000", "left_of": "1:000" }]);
    assert_eq!(plan["spare"]["direct_cables"], replaced);
    let new = workdir.read("rack/new-cables.csv");
    assert_eq!(
        (new.lines().count(), new.matches(",sw0:00,").count()),
        (4, 3)
    );

    let (said, _) = workdir.again("--servers 3");
    assert!(said.contains("To add: 1 direct cable\n"), "{said}");
    let (said, _) = workdir.again("--servers 4");
    assert!(
        said.contains("a switch takes their place: 1 direct cable\n"),
        "{said}"
    );
}

#[test]
fn a_broken_ring_names_each_cable_once() {
    let plan = Workdir::new().json("plan --servers 3 --absent 2:000 --out rack");
    assert_eq!(plan["single_points"], json!(["cable 0:000/right"]));
}
