//! Configuration and key files as people and editors save them, through `dpillar check`.

use std::process::{Command, Output};

use serde_json::Value;

use crate::watch::{A, B, long_hold_time, transfer, wait_for_problem};
use dpillar_testing::*;

const CLEAN: &str = "\
fabric: { n: 6, k: 3 }
identity:
  column: 1
  row: \"010\"
interfaces: { left: eth0, right: eth1 }
auth: { key_files: [fabric.key] }
";

fn key() -> String {
    "0123456789abcdef".repeat(4)
}

/// The command has two seconds of CPU, and 64 MiB for its data.
fn check_with_key(file: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Output {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("server.yaml"), file).unwrap();
    std::fs::write(directory.path().join("fabric.key"), key).unwrap();
    let script = "ulimit -t 2; ulimit -d 65536; exec \"$0\" check --config server.yaml --json";
    let mut command = Command::new("sh");
    command.args(["-ec", script]).arg(dpillar_binary());
    command.current_dir(&directory).output().unwrap()
}

fn check(file: impl AsRef<[u8]>) -> Output {
    check_with_key(file, key())
}

#[track_caller]
fn assert_refused(output: Output, words: &[&str]) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{said}");
    assert!(words.iter().all(|word| said.contains(word)), "{said}");
    assert!(
        output.stdout.is_empty() && !said.contains(&key()[8..40]),
        "{said}"
    );
}

fn saved_forms(text: &str) -> [Vec<u8>; 5] {
    let marked = format!("\u{feff}{text}").replace('\n', "\r\n");
    [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
        text.replace('\n', "\r\n").into(),
        [b"# baie num\xe9ro 2\n", text.as_bytes()].concat(),
    ]
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let clean = check(CLEAN);
    assert!(clean.status.success() && clean.stderr.is_empty());
    for (file, key) in saved_forms(CLEAN).iter().zip(saved_forms(&(key() + "\n"))) {
        assert_eq!(check_with_key(file, key), clean);
    }
    assert_eq!(check(format!("---\n{CLEAN}")), clean);
}

#[test]
fn values_are_understood_as_meant() {
    let read = |file: String| serde_json::from_str::<Value>(&succeeded(check(file))).unwrap();
    let row = |size, row| read(CLEAN.replace("n: 6, k: 3", size).replace("\"010\"", row));
    assert_eq!(row("n: 6, k: 3", "010")["index"], 27 + 3);
    assert_eq!(row("n: '6', k: \"3\"", "120")["index"], 27 + 9 + 6);
    assert_eq!(row("n: 24, k: 2", "0.10")["index"], 144 + 10);
    let file = CLEAN.replace("eth0", "02:AB:00:00:00:1F");
    let it = read(file.replace("eth1", "02-ab-00-00-00-2f") + "routing: Min-ECMP\n");
    assert_eq!(it["left"]["interface"], "02:ab:00:00:00:1f");
    assert_eq!(it["right"]["interface"], "02:ab:00:00:00:2f");
    assert_eq!(it["routing"], "min-ecmp");
}

#[test]
fn a_mistake_gets_its_file_line_cause_and_cure() {
    for (from, to, line, words) in [
        ("column", "colunm", 3, "did you mean `column`?"),
        ("  row", "  column: 2\n  row", 4, "repeated: keep one"),
        ("  row", "\trow", 4, "tab: YAML takes spaces only"),
        ("fabric:", "```yaml\nfabric:", 1, "Markdown"),
        ("n: 6", "n: 5", 1, "even"),
        ("010", "030", 4, "digits run from 0 to 2"),
        ("\"010\"", "10", 4, "write it as \"010\""),
        ("auth", "host: { ipv4: 10.0.0.0/26 }\nauth", 6, "use a /25"),
    ] {
        let place = format!("server.yaml, line {line}: ");
        assert_refused(check(CLEAN.replace(from, to)), &[&place, words]);
    }
    assert_refused(
        check_with_key(CLEAN, &key()[1..]),
        &["fabric.key, line 1", "64 hex"],
    );
    assert_refused(
        check_with_key(CLEAN, format!("\x1b[32m{}", key())),
        &["colour codes"],
    );
}

#[test]
fn a_key_in_the_wrong_place_is_not_repeated() {
    assert_refused(check(key()), &["server.yaml"]);
    let misplaced = |to: String| check(CLEAN.replace("[fabric.key]", &to));
    assert_refused(misplaced(key()), &["line 6", "auth.key_files"]);
    assert_refused(
        misplaced(format!("[{}]", key())),
        &["line 6", "name of its file"],
    );
    assert_refused(
        misplaced(format!("[], {}", key())),
        &["line 6", "unknown key"],
    );
}

/// One route with thousands of holders, thousands of times.
fn aliased_routes(holder: &str) -> String {
    let (via, aliases) = (format!("{holder},").repeat(8000), "*r,".repeat(8000));
    format!("routes: [&r {{ prefix: 192.0.2.0/24, via: [{via}] }}, {aliases}]\n")
}

fn tag_prefix() -> String {
    let (prefix, tags) = ("t".repeat(500_000), "!e!a 0,".repeat(8000));
    format!("%TAG !e! {prefix}\n---\ndatapath: {{ pin: [{tags}] }}\n")
}

#[test]
fn anchors_and_aliases_mean_what_they_stand_for() {
    let routes = |first: &str, others: &str| {
        let route = |at: u32| {
            let via = if at == 0 { first } else { others };
            format!("- {{ prefix: 'fd00:{at}::/32', via: {via} }}\n")
        };
        format!(
            "{CLEAN}routes:\n{}",
            String::from_iter((0..1024).map(route))
        )
    };
    let holders = "[0:001, 0:002, 0:010, 0:011]";
    let aliased = routes(&format!("&gateways {holders}"), "*gateways");
    let aliased = format!("%YAML 1.2\n%TAG !e! tag:example.com,2026:\n---\n{aliased}");
    assert_eq!(
        succeeded(check(aliased)),
        succeeded(check(routes(holders, holders)))
    );
}

#[test]
fn a_reload_of_an_absurd_file_or_a_named_pipe_changes_nothing() {
    let lab = lab_with(2, 2, Default::default(), long_hold_time);
    let (file, digest) = (lab.file(A, "yaml"), lab.status(A).unwrap().config_digest);
    let refuses = |cause| {
        lab.signal(A, nix::sys::signal::SIGHUP).unwrap();
        wait_for_problem(&lab, A, &["the reload failed", cause]);
        assert_eq!(lab.status(A).unwrap().config_digest, digest);
    };
    std::fs::remove_file(&file).unwrap();
    nix::unistd::mkfifo(&file, nix::sys::stat::Mode::S_IRWXU).unwrap();
    refuses("named pipe");
    std::fs::remove_file(&file).unwrap();
    for (text, cause) in [(aliased_routes("0:01"), "aliases"), (tag_prefix(), "%TAG")] {
        std::fs::write(&file, text).unwrap();
        refuses(cause);
    }
    transfer(&lab, A, B);
}

#[test]
fn absurd_files_are_refused_quickly_and_in_little_memory() {
    let aliases = |level: u32| format!("&a{} [{}],", level + 1, format!("*a{level},").repeat(9));
    let aliases = format!("[&a0 x,{}]", (0..40).map(aliases).collect::<String>());
    let indented: String = (0..1400)
        .map(|depth| " ".repeat(depth) + "log:\n")
        .collect();
    let long = format!("[&a {},{}]", "x".repeat(900_000), "*a,".repeat(20_000));
    for (file, words) in [
        ("#".repeat(2 << 20), "1 MiB"),
        (format!("routes: {}", "[".repeat(1_000_000)), "nested"),
        (format!("routes: {}", "[{a: ".repeat(1990)), "line 1"),
        (format!("routes:\n{}", "- ".repeat(500_000)), "nested"),
        (format!("routes:\n{}", "- ".repeat(23_000)), "line 2"),
        (
            format!("routes: {}", "x".repeat(900_000)),
            "expected a sequence",
        ),
        (indented, "line 2"),
        (format!("routes: {aliases}"), "line 1"),
        (format!("other: {aliases}"), "line 1"),
        (format!("datapath: {{ pin: {long} }}"), "line 1"),
        (aliased_routes("0:001"), "aliases"),
        (aliased_routes("''"), "aliases"),
        (
            format!(
                "fabric: {{ absent: [&a {}, {}] }}",
                "x".repeat(500),
                "*a,".repeat(40_000)
            ),
            "aliases",
        ),
        (
            format!(
                "routes: [&r {{ via: !{} x }}, {}]",
                "t".repeat(800_000),
                "*r,".repeat(40_000)
            ),
            "512 bytes",
        ),
        (tag_prefix(), "%TAG"),
        (
            (0..60_000).map(|it| format!("%TAG !{it}! t\n")).collect(),
            "%TAG",
        ),
    ] {
        let output = check(file);
        assert!(output.stderr.len() < 1000);
        assert_refused(output, &["server.yaml", words]);
    }
    assert_refused(
        check_with_key(CLEAN, "0".repeat(2 << 20)),
        &["fabric.key", "1 MiB"],
    );
}
