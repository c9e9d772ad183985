//! `dpillar analyze`, run as a user would.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn run<'a>(args: impl IntoIterator<Item = &'a str>) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dpillar"));
    command.arg("analyze").args(args).output().unwrap()
}

/// The standard output of a run that succeeds and, away from a terminal, shows no progress.
fn text(args: &str) -> String {
    let output = run(args.split(' '));
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{args}");
    assert!(output.status.success(), "{args}");
    String::from_utf8(output.stdout).unwrap()
}

fn report(args: &str) -> Value {
    serde_json::from_str(&text(&format!("{args} --json"))).unwrap()
}

/// A figure that must be there. Two missing ones would compare as equal.
#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn rounded(value: &Value) -> String {
    format!("{:.2}", value.as_f64().unwrap())
}

fn has_line(text: &str, words: &str) -> bool {
    text.lines()
        .any(|line| line.split_whitespace().eq(words.split(' ')))
}

#[test]
fn json_has_the_promised_fields() {
    let min = report("-n 48 -k 3 --routing min");
    assert_eq!(
        (&min["servers"], &min["diameter"]),
        (&json!(41472), &json!(3))
    );
    assert_eq!(rounded(&min["mean_hops"]), "2.90");
    assert_eq!(rounded(&min["abt"]), "18633.64");

    let even = report("-n 16 -k 3");
    assert_eq!(even["routing"], "min-ecmp");
    assert_eq!(even["switches"], 192);
    assert_eq!(even["max_link_flows"].as_u64(), Some(2087));
    assert_eq!(number(&even["abt"]), number(&even["abt_bound"]));
    let pairs = even["lengths"].as_array().unwrap().iter();
    assert_eq!(
        pairs.map(|row| row["pairs"].as_u64().unwrap()).sum::<u64>(),
        1536 * 1536
    );
}

#[test]
fn a_list_of_routings_is_compared() {
    let args = "-n 16 -k 3 --routing sp,Min,min-ecmp";
    let tables = text(args);
    assert!(has_line(&tables, "diameter 3 3 3"), "{tables}");
    assert!(has_line(&tables, "max hops 5 3 3"), "{tables}");
    assert!(has_line(&tables, "ABT 397.93 756.66 1129.74"), "{tables}");
    assert!(has_line(&tables, "min left sending 1058"), "{tables}");
    assert_eq!(report(args)[1], report("-n 16 -k 3 --routing min"));
}

#[test]
fn adaptive_routing_adds_the_lengths_of_its_lanes() {
    let args = "-n 2 -k 5 --routing min-ecmp,adaptive";
    assert!(
        has_line(&text(args), "adaptive 2 3 50.00"),
        "{}",
        text(args)
    );
    let reports = report(args);
    assert_eq!(
        (reports[0].get("lanes"), &reports[0]["abt"]),
        (None, &reports[1]["abt"])
    );
    assert_eq!(reports[1]["lanes"][0]["second_hops"], 4);
}

#[test]
fn the_extremes_of_size_are_answered() {
    for (size, servers) in [
        ("-n 2 -k 2", 2),
        ("-n 256 -k 4", 1 << 30),
        ("-n 6 -k 16", 688_747_536),
    ] {
        let report = report(size);
        assert_eq!(report["servers"], servers);
        assert_eq!(number(&report["max_hops"]), number(&report["diameter"]));
        assert_eq!(number(&report["abt"]), number(&report["abt_bound"]));
    }
}

#[test]
fn the_real_hash_comes_within_three_percent_of_the_bound() {
    let report = report("-n 16 -k 3 --flows");
    let share =
        report["sampled"][0]["abt"].as_f64().unwrap() / report["abt_bound"].as_f64().unwrap();
    assert!((0.97..=1.0).contains(&share), "{share}");
}

#[test]
fn failures_follow_their_seed() {
    let args = "-n 8 -k 3 --fail cables,Servers,switches --percent 12.5% --pairs 2000 --seed";
    let [first, again, other] = [1, 1, 2].map(|seed| report(&format!("{args} {seed}")));
    assert_eq!(first, again);
    assert_ne!(first["failures"], other["failures"]);
    for (index, failed) in [48, 24, 6].into_iter().enumerate() {
        let row = &first["failures"][index];
        assert_eq!(row["failed"], failed);
        assert_eq!(
            number(&row["reach_percent"]),
            number(&row["connected_percent"])
        );
        assert!(number(&row["no_detour_percent"]) < number(&row["reach_percent"]));
        assert!(row["stretch"].as_f64() > Some(1.0));
    }
}

#[test]
fn latency_takes_the_papers_routing_time_or_this_machines() {
    let paper = report("-n 16 -k 4 --routing min --latency");
    let hops = [0, 1, 2, 3].map(|case| rounded(&paper["latency"][case]["hop_us"]));
    assert_eq!(hops, ["75.96", "41.76", "270.30", "61.20"]);
    let elsewhere = report("-n 6 -k 3 --routing sp --latency paper");
    assert_eq!(elsewhere["latency"][0]["source"], "paper's DPillar(32,3)");

    let measured = &report("-n 16 -k 4 --latency measured")["latency"][0];
    let [hop, routing] = ["hop_us", "routing_us"].map(|key| measured[key].as_f64().unwrap());
    assert_eq!(measured["source"], "measured");
    assert!(routing > 0.0 && (hop - routing - 70.0).abs() < 1e-9);
}

#[test]
fn dcell_and_ficonn_give_the_published_figures() {
    for (args, routing, abt) in [
        ("--topology DCell -n 3 -k 3", "DCellRouting", "5475.43"),
        ("--topology ficonn -n 24 -k 2", "TOR", "5005.47"),
    ] {
        let report = report(args);
        assert_eq!(report["routing"], routing);
        assert_eq!(rounded(&report["abt"]), abt);
    }
}

#[test]
fn the_papers_tables_are_printed_with_their_slips_marked() {
    let tables = text("--paper");
    for number in ["2", "3", "4", "5", "6", "7", "A.1", "A.2", "A.3"] {
        assert!(tables.contains(&format!("\nTable {number}. ")), "{number}");
    }
    assert!(tables.contains("757.16 / 757.16 "));
    assert!(tables.contains("33.3 / 34.2 [1]") && tables.contains("[1] The row is misprinted"));
    assert!(tables.ends_with("Unexplained: 0.\n"));
    let cell = &report("--paper")["tables"][2]["cells"][1];
    assert_eq!(
        (&cell["published"], &cell["verdict"]),
        (&json!(757.16), &json!("agrees"))
    );
}

#[test]
fn csv_parses_and_keeps_commas_in_names() {
    for (args, expected) in [
        (
            "-n 16 -k 3 --routing min",
            "DPillar(16,3)|min|links|right sending|flows|3116",
        ),
        ("--paper", "2|DPillar(16,3)|servers|1536|1536|agrees|"),
    ] {
        let csv = text(&format!("{args} --csv"));
        let records = csv::Reader::from_reader(csv.as_bytes()).into_records();
        let records: Vec<_> = records.map(Result::unwrap).collect();
        assert!(
            records
                .iter()
                .any(|record| record.iter().eq(expected.split('|'))),
            "{csv}"
        );
    }
}

#[test]
fn plots_are_written_for_what_was_computed() {
    let directory = tempfile::tempdir().unwrap();
    let plots = directory.path().join("new plots");
    let with_plots = |args: &str, path| run(args.split(' ').chain(["--svg", path]));
    for args in [
        "-n 4 -k 3 --flows 1000 --fail switches --percent 10,100 --latency",
        "--paper",
    ] {
        assert!(with_plots(args, plots.to_str().unwrap()).status.success());
    }
    let names = "lengths links sampled reach stretch latency paper-table-4 paper-table-7";
    // The first series has its colour in the legend, and on at least one bar.
    for name in names.split(' ') {
        let svg = std::fs::read_to_string(plots.join(format!("{name}.svg"))).unwrap();
        assert!(
            svg.starts_with("<svg ") && svg.matches("#0072B2").count() > 1,
            "{name}"
        );
    }
    let file = plots.join("links.svg");
    let refused = with_plots("-n 4 -k 3", file.to_str().unwrap());
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("cannot make the directory"));
}

#[test]
fn bad_usage_is_refused_with_its_cause() {
    for (args, cause) in [
        ("-n 4", "-k"),
        ("-n 5 -k 3", "an even number"),
        ("-n 256 -k 5", "too many to number"),
        ("-n 4 -k 3 --routing best", "unknown routing"),
        ("-n 256 -k 4 --flows", "at most 1048576"),
        ("-n 256 -k 4 --fail cables", "at most 1048576"),
        ("-n 4 -k 3 --flows 0", "--flows"),
        ("-n 4 -k 3 --percent 5", "--fail"),
        ("-n 4 -k 3 --fail racks", "cables, servers, switches"),
        ("-n 4 -k 3 --fail cables --percent 101", "from 0 to 100"),
        ("-n 4 -k 3 --fail cables --percent NaN", "from 0 to 100"),
        (
            "-n 4 -k 3 --fail servers --percent 100",
            "fewer than two servers",
        ),
        ("-n 4 -k 3 --json --csv", "cannot be used with"),
        ("--paper -n 4", "cannot be used with"),
        ("--topology ficonn -n 5 -k 2", "even for FiConn"),
        ("--topology dcell -n 4 -k 0", "from 1 to 4"),
        ("--topology dcell -n 4294967295 -k 4", "too large"),
        (
            "--topology dcell -n 4 -k 2 --routing sp",
            "for DPillar only",
        ),
    ] {
        let output = run(args.split(' '));
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{args}");
        assert!(
            message.contains(cause) && output.stdout.is_empty(),
            "{args}: {message}"
        );
    }
}
