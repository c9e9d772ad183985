//! Tests of the loader: encodings, spellings, limits, the line and hint of each error, reloads,
//! and key files.

use std::path::Path;

use dpillar_routing::Routing;
use dpillar_topology::Server;

use crate::schema::{MAX_ACCEPTED, MAX_ROUTES};
use crate::{Config, IoBackend, KernelMode, key_files, reference};

const MINIMAL: &str = "\
fabric: { n: 6, k: 3 }
identity:
  column: 1
  row: \"010\"
interfaces: { left: eth0, right: eth1 }
auth: { key_files: [keys/fabric.key] }
";

fn without_auth() -> &'static str {
    MINIMAL.split_once("auth:").unwrap().0
}

fn parse(text: &str) -> Config {
    Config::parse(text.as_bytes()).unwrap()
}

#[track_caller]
fn assert_refused(text: &str, line: usize, words: &str) {
    let error = Config::parse(text.as_bytes()).unwrap_err();
    assert!(
        error.line == Some(line) && error.cause.contains(words),
        "{error:?}"
    );
}

/// The same text as different editors would save it: other encodings, line ends and blanks.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    vec![
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \t\n\t\n\t# note\n").into(),
        text.replace(' ', "\u{a0}").into(),
        text.trim_end().into(),
        [b"# caf\xe9 \x85 \x93x\x94\n", text.as_bytes(), b"\x1a"].concat(),
    ]
}

#[test]
fn the_example_shows_the_defaults() {
    let example = parse(include_str!("../../../config/dpillar.yaml"));
    assert_eq!(example, parse(&MINIMAL.replace("n: 6", "n: 4")));
    assert_eq!(example.identity, Server(10));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    for bytes in saved_forms(MINIMAL)
        .into_iter()
        .chain([format!("---\n{MINIMAL}...\n").into()])
    {
        assert_eq!(Config::parse(&bytes), Ok(parse(MINIMAL)), "{bytes:?}");
    }
}

#[test]
fn a_file_without_a_key_must_say_that_it_accepts_unsigned_frames() {
    let file = |auth| format!("{}{auth}\n", without_auth());
    for auth in [
        "",
        "auth:",
        "auth: { key_files: [] }",
        "auth: { accept_unsigned: false }",
    ] {
        let cause = Config::parse(file(auth).as_bytes()).unwrap_err().cause;
        assert!(cause.contains("auth.key_files") && cause.contains("auth.accept_unsigned: true"));
    }
    assert!(!parse(&file("auth: { accept_unsigned: true }")).requires_key());
}

#[test]
fn rows_are_text_quoted_or_not() {
    let row = |size: &str, row: &str| {
        let config = parse(&MINIMAL.replace("n: 6, k: 3", size).replace("\"010\"", row));
        config.fabric().name(config.identity)
    };
    assert_eq!(row("n: 6, k: 3", "010"), "1:010");
    assert_eq!(row("n: '6', k: \"3\"", "120"), "1:120");
    assert_eq!(row("n: 24, k: 2", "0.10"), "1:0.10");
    assert_eq!(row("n: 24, k: 2", "0.1"), "1:0.1");
}

#[test]
fn spellings_are_understood_as_meant() {
    let config = parse(
        &format!("{MINIMAL}routing: Min-ECMP\ndatapath: {{ io: PNET }}\nroutes:\nhost:\n")
            .replace("eth0", "02-AB-00-00-00-1F")
            .replace("eth1", "10.0.1.7/24"),
    );
    assert_eq!(
        (config.routing, config.datapath.io),
        (Routing::MinEcmp, IoBackend::Pnet)
    );
    assert_eq!(
        config.interfaces.map(|nic| nic.to_string()),
        ["02:ab:00:00:00:1f", "10.0.1.0/24"]
    );
}

#[test]
fn the_kernel_path_is_off_unless_a_mode_is_named() {
    let mode = |text| parse(&format!("{MINIMAL}datapath:\n  kernel: {text}\n"));
    for off in ["off", "Off", "'off'", "false", "no", ""] {
        assert_eq!(mode(off), parse(MINIMAL), "{off}");
    }
    assert_eq!(parse(MINIMAL).datapath.kernel, KernelMode::Off);
    assert_eq!(mode("tc").datapath.kernel, KernelMode::Tc);
    assert_eq!(mode("XDP").datapath.kernel, KernelMode::Xdp);
    for bad in ["on", "true", "ebpf"] {
        let text = format!("{MINIMAL}datapath: {{ kernel: {bad} }}\n");
        assert_refused(&text, 7, "xdp");
    }
}

#[test]
fn loss_is_set_in_percent_and_cannot_be_set_to_flap() {
    let text = |keys: &str| format!("{MINIMAL}loss: {{ {keys} }}\n");
    let loss = |keys| parse(&text(keys)).loss;
    assert_eq!(loss("threshold: 2.5 %").clear_below().percent(), 0.5);
    assert_eq!(loss("threshold: off").threshold, None);
    assert_eq!(loss("threshold: false, avoid: no").threshold, None);
    let config = parse(&text(
        "threshold: 0.3%, clear_below: 0%, clear_after: 90s, avoid: false",
    ));
    assert_eq!(parse(&config.to_yaml()), config);
    assert_ne!(config.digest(), parse(MINIMAL).digest());
    for bad in ["0.02", "2", "0%", "21%", "NaN%", "-1%", "1,5%"] {
        assert_refused(&text(&format!("threshold: '{bad}'")), 7, "from 0.1% to 20%");
    }
    assert_refused(&text("clear_below: 1%"), 7, "lower than loss.threshold");
    assert_refused(&text("clear_after: 30"), 7, "with its unit");
}

#[test]
fn mistakes_get_their_line_and_a_hint() {
    let changed = |from, to| MINIMAL.replace(from, to);
    assert_refused(&changed("\"010\"", "10"), 4, "write it as \"010\"");
    assert_refused(&changed("010", "030"), 4, "digits run from 0 to 2");
    assert_refused(&changed("\"010\"", "“010”"), 4, "typographic");
    assert_refused(&changed("column: 1", "column: 3"), 3, "0 to 2");
    assert_refused(&changed("column", "colunm"), 3, "did you mean `column`?");
    assert_refused(&changed("  row", "\trow"), 4, "tab");
    assert_refused(
        &changed("  row: \"010\"", ""),
        2,
        "identity.row: this key is required",
    );
    assert_refused(
        &changed("  row", "  column: 2\n  row"),
        4,
        "`identity.column` is repeated",
    );
    assert_refused(&changed("n: 6", "n: 5"), 1, "even");
    assert_refused(&changed("n: 6", "n:6"), 1, "a space");
    assert_refused(
        &changed("n: 6", "n: 128").replace("010", "0.1.0"),
        1,
        "use a /12",
    );
    assert_refused(&changed("eth1", "eth0"), 5, "needs two");
    let added = |more| format!("{MINIMAL}{more}\n");
    assert_refused(&added("fabric: { n: 4, k: 3 }"), 7, "`fabric` is repeated");
    assert_refused(&added("host:\n  ipv4: 10.0.0.0/26"), 8, "use a /25");
    assert_refused(&added("hello: { interval: 100 }"), 7, "unit");
    assert_refused(&added("log: { level: !tag, format: json }"), 7, "log.level");
    assert_refused(
        &added("routes:\n- via: 0:001"),
        8,
        "routes[0].prefix: this key is required",
    );
    assert_refused(&added("routing: fastest"), 7, "min-ecmp");
    assert_refused(&added("---\nfabric: {}"), 7, "second YAML document");
    assert_refused(
        &added("datapath:\n  pin:\n  - 0\n  - x"),
        10,
        "whole number",
    );
    let routes =
        "routes:\n- { prefix: 192.0.2.0/24, via: '0:000' }\n- prefix: 10.1.0.0/16\n  via: 7:000";
    assert_refused(&added(routes), 10, "routes[1].via: column 7");
    assert!(
        Config::parse(b"")
            .unwrap_err()
            .cause
            .contains("fabric.n: this key is required")
    );
}

#[test]
fn via_is_one_name_or_a_list_in_any_order_and_style() {
    let route = |via: &str| parse(&format!("{MINIMAL}routes:\n- prefix: ::/0\n  via: {via}\n"));
    let one = route("0:001");
    assert_eq!(one.routes[0].via, [Server(1)]);
    for via in [
        "['0:001']",
        "10.77.0.2",
        "[0:001, 10.77.0.2]",
        "!unsafe 0:001",
    ] {
        assert_eq!(route(via), one, "{via}");
    }
    let two = route("[\"1:000\", 0:001]");
    assert_eq!(two.routes[0].via, [Server(1), Server(27)]);
    assert_eq!(route("\n  - 0:001\n  - 1:000").digest(), two.digest());
}

#[test]
fn mistakes_in_routes_and_announcements_get_their_line_and_a_hint() {
    let via = |via: &str| format!("{MINIMAL}routes:\n- prefix: ::/0\n  via: {via}\n");
    assert_refused(&via("[]"), 9, "the list is empty");
    assert_refused(&via(""), 9, "this key is required");
    assert_refused(&via("0:001, 1:010"), 9, "as a list");
    assert_refused(&via("7"), 9, "a server's name in quotes");
    assert_refused(
        &via("\n  - 0:001\n  - 7:000"),
        11,
        "routes[0].via[1]: column 7",
    );
    assert_refused(
        &via("0:001\n- { prefix: '::/0', via: 0:002 }"),
        10,
        "list all its holders",
    );
    let announce = |keys: &str| format!("{MINIMAL}announce:\n  {keys}\n");
    let cases = [
        (
            "prefixes: [10.77.3.0/24]",
            "inside the fabric's own 10.77.0.0/16",
        ),
        ("prefixes: [224.0.0.0/24]", "cannot be routed"),
        ("prefixes: [192.0.2.7]", "write 192.0.2.7/32"),
        ("accept: [192.0.2.7/24]", "write 192.0.2.0/24"),
        ("accept: 192.0.2.0/24", "expected a sequence"),
        ("accept: [0.0.0.0/0, ::/0]", "put it in quotes"),
        ("addresses: all", "neither true nor false"),
        ("table: 255", "other than 0 and 255"),
        ("tables: 100", "did you mean `table`?"),
    ];
    for (keys, hint) in cases {
        assert_refused(&announce(keys), 8, hint);
    }
    let table = |text| parse(&announce(&format!("table: {text}"))).announce.table;
    assert_eq!(
        ["none", "off", "false", "", "main", "'100'", "4294967295"].map(table),
        [None, None, None, None, Some(254), Some(100), Some(u32::MAX)]
    );
}

#[test]
fn every_list_can_be_at_its_limit_at_once() {
    let prefix = |at: usize| format!("'2001:db8:1:1:1:1:1:{:x}/128'", at + 1);
    let list = |count| Vec::from_iter((0..count).map(prefix)).join(", ");
    let route = |at| {
        format!(
            "- {{ prefix: {}, via: [0:001, 0:002, 0:010, 0:011] }}\n",
            prefix(at)
        )
    };
    let routes: String = (0..MAX_ROUTES).map(route).collect();
    let (accept, prefixes) = (list(MAX_ACCEPTED), list(MAX_ROUTES));
    let text = format!(
        "{MINIMAL}announce: {{ accept: [{accept}], prefixes: [{prefixes}] }}\nroutes:\n{routes}"
    );
    let config = parse(&text);
    assert_eq!(parse(&config.to_yaml()), config);
    let one_more = text.replacen("0:011]", "0:011, 0:012]", 1);
    assert_refused(&one_more, 8 + MAX_ROUTES, "4096 holders at most");
}

#[test]
fn absurd_files_are_refused() {
    assert!(
        Config::parse(&vec![b'#'; (1 << 20) + 1])
            .unwrap_err()
            .cause
            .contains("1 MiB")
    );
    assert!(
        Config::load(Path::new("/dev/zero"))
            .unwrap_err()
            .cause
            .contains("a device")
    );
    assert_refused(&format!("routes: {}", "[".repeat(500_000)), 1, "nested");
    assert_refused(&format!("routes:\n{}", "- ".repeat(400_000)), 2, "nested");
    let level = |i: u32| format!("- &a{} [{}]\n", i + 1, format!("*a{i},").repeat(9));
    let bomb: String = (0..30).map(level).collect();
    assert_refused(&format!("routes:\n- &a0 {{}}\n{bomb}"), 3, "invalid type");
}

/// A file that sets the optional keys, each to something other than its default.
fn with_optional_keys() -> String {
    without_auth().replace(
        "k: 3",
        "k: 3, ethertype: 0x88b6, servers: 80, absent: ['0:002']",
    ) + "routing: sp\nhost: { name: 'a\"b', ipv4: 10.9.0.0/24, ipv6: off }\n\
           routes: [{ prefix: 0.0.0.0/0, via: 10.9.0.2 }]\nhello: { interval: 1500ms, misses: 4 }\n\
           announce: { accept: ['0.0.0.0/0', '::/0'], prefixes: [192.0.2.0/24], addresses: on, table: 7 }\n\
           datapath: { io: pnet, workers: 2, offloads: yes, pin: [1, 0], queue: 99, kernel: tc }\n\
           auth: { key_files: ['a: #b', c], accept_unsigned: true }\nmetrics: { listen: off }\n\
           loss: { threshold: 3%, clear_below: 1%, clear_after: 45s, avoid: false }\n\
           control: { socket: /x/y }\nlog: { level: debug, format: json }\n"
}

#[test]
fn every_setting_survives_being_written_and_read() {
    for config in [parse(&with_optional_keys()), parse(MINIMAL)] {
        assert_eq!(parse(&config.to_yaml()), config);
        assert_eq!(Config::from_settings(&config.settings()), Ok(config));
    }
    assert_eq!(parse(MINIMAL).to_yaml().lines().count(), 4);
}

#[test]
fn a_file_with_a_tag_before_a_comma_is_edited_in_place() {
    for tag in ["!t", "!", "!!seq", "!<t>"] {
        let file = |pin: &str, queue: usize| {
            format!("{MINIMAL}datapath: {{ pin: {pin}, queue: {queue} }} # Mind!, café\n")
        };
        for edited in [file(tag, 128), file("[3]", 64)] {
            assert_eq!(parse(&edited).written_over(&file(tag, 64)), edited);
        }
    }
}

#[test]
fn digests_are_those_of_the_last_release() {
    assert_eq!(parse(MINIMAL).digest(), "548a062de6b7896f");
    assert_eq!(parse(&with_optional_keys()).digest(), "6ac64ba0a52b0b38");
}

#[test]
fn a_reload_applies_the_live_keys_and_no_others() {
    let running = parse(MINIMAL);
    let same_addressing = with_optional_keys().replace(", ipv4: 10.9.0.0/24, ipv6: off", "");
    let file = parse(
        &same_addressing
            .replace("10.9.0.2", "'0:001'")
            .replace("routing: sp", "routing: min"),
    );
    let is_live =
        |name: &&str| reference::keys().any(|key| key.name == *name && !key.live.is_empty());
    let (live, others): (Vec<_>, Vec<_>) =
        running.changed_keys(&file).into_iter().partition(is_live);
    assert!(live.contains(&"hello.misses") && others.contains(&"datapath.queue"));

    let applied = running.with_live_settings(&file);
    assert_eq!(running.changed_keys(&applied), live);
    assert_eq!(applied.changed_keys(&file), others);
}

#[test]
fn a_live_key_waits_for_a_restart_if_it_does_not_fit_the_running_server() {
    let running = parse(MINIMAL);
    let applied = |file: String| running.with_live_settings(&parse(&file));
    let routes = "routes: [{ prefix: 192.0.2.0/24, via: '0:000' }]\nannounce: { table: 7 }";
    assert_eq!(
        applied(format!("{MINIMAL}host: {{ ipv6: off }}\n{routes}")),
        running
    );
    assert_eq!(applied(format!("{MINIMAL}routing: sp")), running);
    assert_eq!(
        applied(MINIMAL.replace("n: 6", "n: 4, servers: 23")),
        running
    );
    let replaced = MINIMAL.replace("k: 3", "k: 3, absent: ['1:010']");
    assert_eq!(applied(replaced.replace("column: 1", "column: 0")), running);
}

#[test]
fn a_key_reads_the_same_however_it_was_saved_and_is_never_quoted() {
    let digits = "5a".repeat(32);
    let key = Ok(dpillar_wire::auth::Key::new([0x5a; 32]));
    for bytes in saved_forms(&format!("# a key\n{digits}\n")) {
        assert_eq!(key_files::parse(&bytes), key);
    }
    assert_eq!(key_files::parse(digits.to_uppercase().as_bytes()), key);
    for bad in [
        &digits[1..],
        &format!("{digits}\n{digits}"),
        &digits.replace('a', "g"),
        "",
    ] {
        assert!(!format!("{:?}", key_files::parse(bad.as_bytes()).unwrap_err()).contains("5a"));
    }
    assert_eq!(format!("{key:?}"), "Ok(Key(..))");
}

#[test]
fn the_workers_follow_the_cpus_unless_the_file_counts_or_pins_them() {
    let workers = |text: &str| {
        let datapath = parse(&format!("{MINIMAL}datapath: {{ {text} }}")).datapath;
        [1, 3, 4, 16, 256].map(|cpus| datapath.worker_count(cpus))
    };
    assert_eq!(
        [workers(""), workers("workers: Auto")],
        [[1, 1, 2, 8, 8]; 2]
    );
    assert_eq!(
        [workers("workers: 3"), workers("pin: [7, 8, 9]")],
        [[3; 5]; 2]
    );
}
