//! `dpillar lab experiment`. How near it comes to the prediction depends on the machine,
//! so `integration/bench.sh experiment` measures that.

use dpillar_testing::home::LabHome;
use dpillar_testing::succeeded;
use serde_json::Value;
use tempfile::TempDir;

/// At half the predicted rate, all that a link carries in so short a trial fits in its buffer. So
/// some trial loses nothing, however the machine stalls.
const EXPERIMENT: &str = "experiment -n 4 -k 2 --rate 320kbit --trial 500ms --json";
/// How far the measured hops and link loads may be from the predicted ones.
const LOAD_TOLERANCE: f64 = 0.03;
/// The greatest share of the predicted rate that may be carried. The links' token buckets start
/// full, which adds a little. If the links had no limit, the search would end at 1.19.
const MOST_SHARE: f64 = 1.15;
/// Control frames count as load too. Hellos are subtracted, but the neighbours' reports of their
/// counts are not: this allows ten frames in each of the six trials.
const CONTROL_FRAMES_A_LINK: f64 = 60.0;

#[test]
fn the_live_experiment_finds_the_predicted_hops_and_loads() {
    let (home, plots) = (LabHome::new(), TempDir::new().unwrap());
    let mut command = home.command(EXPERIMENT);
    command.arg("--svg").arg(plots.path());
    let report: Value = serde_json::from_str(&succeeded(command.output().unwrap())).unwrap();
    assert!(plots.path().join("live-throughput.svg").exists());
    home.assert_empty();

    let results = report["routings"].as_array().unwrap();
    let routings = Vec::from_iter(results.iter().map(|result| &result["routing"]));
    assert_eq!(routings, ["sp", "min", "min-ecmp"]);
    for result in results {
        let [carried, predicted] = both(&result["throughput"]);
        assert!(
            0.0 < carried && carried < MOST_SHARE * predicted,
            "{result}"
        );

        let control_flows = CONTROL_FRAMES_A_LINK / result["flows_per_pair"].as_f64().unwrap();
        let links = result["links"].as_array().unwrap();
        assert_eq!(links.len(), 4, "{result}");
        for link in links {
            assert!(agrees(&link["mean_flows"], control_flows), "{result}");
        }
        // A server's two sending links carry the hops of its seven flows.
        assert!(
            agrees(&result["hops"], control_flows * 2.0 / 7.0),
            "{result}"
        );
    }
}

fn both(figure: &Value) -> [f64; 2] {
    ["measured", "predicted"].map(|name| figure[name].as_f64().unwrap())
}

fn agrees(figure: &Value, allowance: f64) -> bool {
    let [measured, predicted] = both(figure);
    let tolerance = LOAD_TOLERANCE * predicted;
    // Hellos come six at a time, so their mean rate may be a few too many.
    (-tolerance - allowance / 5.0..=tolerance + allowance).contains(&(measured - predicted))
}
