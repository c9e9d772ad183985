//! The shipped Prometheus configuration, rules and dashboard, with a real Prometheus on a lab.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::loss::DropDirection;
use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_lab::{Lab, wait_for};
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use serde_json::Value;

/// Where Prometheus runs. It scrapes the others over the fabric.
const WATCHER: Server = Server(1);
/// The first in the dashboard's list of servers, and so the one that it shows.
const SHOWN: &str = "0:00";
/// In the watcher's own namespace.
const ADDRESS: &str = "127.0.0.1:9090";

fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A YAML or JSON file.
fn document(path: &str) -> Value {
    serde_yaml::from_slice(&fs::read(shipped(path)).unwrap()).unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn rules() -> Vec<Value> {
    let file = document("config/prometheus/rules.yml");
    let groups = items(&file["groups"]);
    groups.flat_map(|it| items(&it["rules"])).cloned().collect()
}

fn promtool(arguments: &str) -> Command {
    let mut command = Command::new("promtool");
    command.args(arguments.split(' '));
    command
}

/// A lab, and a Prometheus with the shipped files and the targets from `dpillar plan`.
struct Watched {
    lab: Lab,
    directory: PathBuf,
    prometheus: Child,
}

impl Watched {
    fn start() -> Self {
        let lab = lab_with(4, 2, Default::default(), |config| {
            config.loss.clear_after = std::time::Duration::from_secs(1);
        });
        let (directory, mut plan) = (
            lab.lab_directory.directory.join("plan"),
            Command::new(dpillar_binary()),
        );
        plan.args(["plan", "-n", "4", "-k", "2", "--out"]);
        succeeded(plan.arg(&directory).output().unwrap());
        for file in ["prometheus.yml", "rules.yml"] {
            let original = shipped("config/prometheus").join(file);
            fs::copy(original, directory.join(file)).unwrap();
        }
        let mut command = Command::new("prometheus");
        command
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .args(["--log.level=warn", "--web.listen-address", ADDRESS])
            .current_dir(&directory);
        let spawned = lab.within(WATCHER.into(), || command.spawn());
        let prometheus = spawned.unwrap().unwrap();
        Self {
            lab,
            directory,
            prometheus,
        }
    }

    /// The series that a query gives now. `Err` says why it failed.
    fn query(&self, query: &str) -> Result<Vec<Value>, String> {
        let mut command = promtool(&format!("query instant -o json http://{ADDRESS}"));
        let output = run(&self.lab, WATCHER, command.arg(query));
        serde_json::from_slice(&output.stdout).map_err(|_| format!("{output:?}"))
    }

    /// Waits until a query gives a number. Returns its series.
    #[track_caller]
    fn data(&self, query: &str) -> Vec<Value> {
        let mut last = Ok(Vec::new());
        let waited = wait_for(query, || {
            last = self.query(query);
            let number =
                |series: &Value| text(&series["value"][1]).parse().is_ok_and(f64::is_finite);
            Ok(last.clone().ok().filter(|series| series.iter().any(number)))
        });
        waited.unwrap_or_else(|error| panic!("{error}; the last answer was {last:?}"))
    }

    /// Waits until exactly these are pending or firing, each with the label that tells where.
    #[track_caller]
    fn assert_alerts(&self, expected: &[&str]) {
        let mut raised = Vec::new();
        let describe = |alert: &Value| {
            let labels = ["alertname", "kind", "switch", "server"];
            let values = labels.map(|label| alert["metric"][label].as_str());
            values.into_iter().flatten().collect::<Vec<_>>().join(" ")
        };
        // A busy test machine can well stall a daemon, or delay its packets.
        let query = "ALERTS{alertname!~'DPillarStalls|DPillarHopLatencyHigh|DPillarRoundTripHigh'}";
        let _ = wait_for("the alerts", || {
            raised = self.query(query).unwrap().iter().map(describe).collect();
            raised.sort();
            Ok((raised == expected).then_some(()))
        });
        assert_eq!(raised, expected);
    }

    /// Runs every query of the dashboard, with its variables filled in as Grafana would. Returns the
    /// last query of each panel, by its title.
    fn assert_dashboard_has_data(&self) -> BTreeMap<String, String> {
        let dashboard = document("config/grafana/dashboard.json");
        let spans = [("$__rate_interval", "1m"), ("$__range", "30m")];
        let mut variables = Vec::from(spans.map(|(name, span)| (name.into(), span.into())));
        let fill = |query: &Value, variables: &[(String, String)]| {
            let replace =
                |query: String, (name, value): &(String, String)| query.replace(name, value);
            variables.iter().fold(text(query).into(), replace)
        };
        for variable in items(&dashboard["templating"]["list"]).filter(|it| it["type"] == "query") {
            let query = fill(&variable["query"], &variables);
            let inner = query.strip_prefix("label_values(").unwrap();
            let (series, label) = inner.trim_end_matches(')').rsplit_once(", ").unwrap();
            let series = self.data(series);
            let values = series.iter().map(|it| text(&it["metric"][label]));
            let value = values.min().unwrap().into();
            variables.push((format!("${}", text(&variable["name"])), value));
        }
        let mut queries = BTreeMap::new();
        for panel in items(&dashboard["panels"]) {
            for target in items(&panel["targets"]) {
                let query = fill(&target["expr"], &variables);
                let series = self.data(&query);
                queries.insert(text(&panel["title"]).into(), query);
                let legend = target["legendFormat"].as_str().unwrap_or_default();
                for (label, _) in legend.split("{{").filter_map(|it| it.split_once("}}")) {
                    let labelled = |it: &Value| it["metric"][label].is_string();
                    assert!(series.iter().all(labelled), "no {label} in {target}");
                }
            }
        }
        queries
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = (self.prometheus.kill(), self.prometheus.wait());
    }
}

#[test]
fn prometheus_watches_a_loaded_lab_and_sees_its_failures() {
    let watched = Watched::start();
    let (lab, directory) = (&watched.lab, &watched.directory);
    let (shown, far) = (server(lab, SHOWN), server(lab, "1:10"));
    let both_ways = [Ends::new(shown, far), Ends::new(far, shown)];
    let _load = both_ways.map(|ends| UdpStream::start(lab, ends, 1000).unwrap());

    let mut check = promtool("check config --lint-fatal prometheus.yml");
    let report = succeeded(check.current_dir(directory).output().unwrap());
    assert!(!report.contains("WARNING"), "{report}");
    let scraped = directory.join("scraped");
    fs::write(&scraped, http_get(lab, shown, "/metrics").1).unwrap();
    let mut check = promtool("check metrics");
    succeeded(check.stdin(File::open(scraped).unwrap()).output().unwrap());

    watched.data("count(sum_over_time(up[1m]) >= 2) == 8");
    watched.data("count(up{server=~'.:..', column=~'.', row=~'..'}) == 8");
    let panels = watched.assert_dashboard_has_data();
    for (title, condition) in [
        ("Fullest cables", "> 0.00001 < 0.1"),
        ("Cable use", "> 0.00001 < 0.1"),
        ("Slowest cables", "== 1e10"),
        ("Longest round trips", "> 0 < 1"),
        ("Round trips", "> 0 < 1"),
        ("Servers by signing key", "== 8"),
        ("Servers by accepted key", "== 8"),
    ] {
        watched.data(&format!("({}) {condition}", panels[title]));
    }
    for (direction, source) in [("rx", far), ("tx", shown)] {
        let [left, right] = Port::BOTH.map(|it| &panels[&format!("Sources: {it} {direction}")]);
        let name = lab.fabric.name(source);
        watched.data(&format!(
            "({left} or {right}) > 1e5 and on (source) label_replace(vector(1), 'source', '{name}', '', '')"
        ));
    }
    watched.data("job_kind:dpillar_faults:max");
    watched.assert_alerts(&[]);

    let lossy = LabPart::parse(&lab.members, "1:01/left").unwrap();
    lab.inject_loss(lossy, "8%".parse().unwrap(), &DropDirection::BOTH)
        .unwrap();
    watched.assert_alerts(&["DPillarFault cable", "DPillarLossyCable sw0:0 1:01"]);
    lab.repair(lossy).unwrap();

    let fail = |name| {
        lab.fail(
            LabPart::parse(&lab.members, name).unwrap(),
            FailureMode::Dead,
        )
    };
    fail("0:11/right").unwrap();
    watched.assert_alerts(&["DPillarFault cable", "DPillarNeighborDown sw0:1"]);

    fail("0:11").unwrap();
    watched.assert_alerts(&[
        "DPillarDaemonDown 0:11",
        "DPillarFault server",
        "DPillarNeighborDown sw0:1",
        "DPillarNeighborDown sw1:1",
        "DPillarServersUnreachable",
    ]);
    watched.data("count(ALERTS{severity='critical'}) == 1");
    watched.assert_dashboard_has_data();

    // A metric that was renamed would leave its rule silent, and its unit tests passing.
    let rules = rules();
    let apart = |it: char| !it.is_alphanumeric() && !"_:".contains(it);
    let words = rules
        .iter()
        .flat_map(|rule| text(&rule["expr"]).split(apart));
    let metrics: BTreeSet<_> = words.filter(|it| it.starts_with("dpillar_")).collect();
    assert!(!metrics.is_empty());
    for metric in metrics {
        watched.data(metric);
    }
}

#[test]
fn the_rules_pass_their_unit_tests() {
    let mut command = promtool("test rules");
    command.arg(shipped("config/prometheus/rules.test.yml"));
    succeeded(command.output().unwrap());
}

#[test]
fn every_alert_has_a_unit_test_and_a_runbook_entry() {
    let rules = rules();
    let alerts: Vec<_> = rules
        .iter()
        .filter(|rule| rule["alert"].is_string())
        .collect();

    assert!(!alerts.is_empty());
    let tests = document("config/prometheus/rules.test.yml");
    let cases = items(&tests["tests"]).flat_map(|test| items(&test["alert_rule_test"]));
    let firing = cases.filter(|case| case["exp_alerts"][0].is_object());
    let tested: BTreeSet<_> = firing.map(|case| text(&case["alertname"])).collect();
    assert_eq!(tested, alerts.iter().map(|it| text(&it["alert"])).collect());

    let runbook = fs::read_to_string(shipped("docs/reference/alerts.md")).unwrap();
    let rows = runbook.lines().filter(|it| it.starts_with("| `DPillar"));
    let documented: BTreeSet<String> = rows.map(|row| row.split('|').take(3).collect()).collect();
    let row = |alert: &&Value| {
        let (name, severity) = (text(&alert["alert"]), text(&alert["labels"]["severity"]));
        format!(" `{name}`  {severity} ")
    };
    assert_eq!(documented, alerts.iter().map(row).collect());
}

#[test]
fn the_panels_tile_the_grid_and_use_the_chosen_data_source() {
    let json = fs::read(shipped("config/grafana/dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&json).unwrap();
    let chooser = &dashboard["templating"]["list"][0];
    assert!(chooser["name"] == "datasource" && chooser["type"] == "datasource");
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in items(&dashboard["panels"]) {
        assert!(ids.insert(panel["id"].as_u64().unwrap()), "{panel}");
        let [x, y, w, h] = ["x", "y", "w", "h"].map(|it| panel["gridPos"][it].as_u64().unwrap());
        for cell in (y..y + h).flat_map(|y| (x..x + w).map(move |x| (y, x))) {
            assert!(cell.1 < 24 && cells.insert(cell), "{panel}");
        }
        if panel["type"] != "row" {
            assert_eq!(panel["datasource"]["uid"], "${datasource}");
            assert!(panel["description"].is_string() && panel["targets"][0].is_object());
        }
    }
    assert_eq!(cells.len() as u64, 24 * (cells.last().unwrap().0 + 1));
}
