//! `plan`, `route --svg`, `completions` and `man`, through the binary. No privilege is needed.

mod again;
mod inputs;
mod sizes;
mod special_files;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::{Value, json};

const SMALL: &str = "plan -n 4 -k 2 --out rack";
const KEY: &str = "rack/keys/fabric.key";

/// A directory to run commands in.
struct Workdir(tempfile::TempDir);

impl Workdir {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn run(&self, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dpillar"));
        command.args(line.split(' ')).current_dir(&self.0);
        command.output().unwrap()
    }

    /// Standard output and standard error of a command that must succeed.
    fn ok(&self, line: &str) -> (String, String) {
        let output = self.run(line);
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{line}: {errors}");
        (String::from_utf8(output.stdout).unwrap(), errors)
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json")).0).unwrap()
    }

    /// The command must be refused for this cause, and change nothing.
    fn refused(&self, line: &str, cause: &str) {
        let before = self.files("");
        let output = self.run(line);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{line}: {errors}");
        assert!(errors.contains(cause), "{line}: {errors}");
        assert_eq!(self.files(""), before, "{line}");
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), text).unwrap();
    }

    /// The text of every file under a directory, by its path from there.
    fn files(&self, directory: &str) -> BTreeMap<PathBuf, String> {
        let root = self.path(directory);
        let (mut files, mut pending) = (BTreeMap::new(), vec![root.clone()]);
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(fs::read_dir(path).unwrap().map(|e| e.unwrap().path()));
            } else {
                let text = fs::read_to_string(&path).unwrap();
                files.insert(path.strip_prefix(&root).unwrap().into(), text);
            }
        }
        files
    }

    fn cables(&self) -> Vec<BTreeMap<String, String>> {
        let mut reader = csv::Reader::from_path(self.path("rack/cabling.csv")).unwrap();
        let cables: Vec<_> = reader.deserialize().map(Result::unwrap).collect();
        assert!(!cables.is_empty());
        cables
    }

    fn yaml(&self, path: &str) -> Value {
        serde_yaml::from_str(&self.read(path)).unwrap()
    }
}

fn between<'a>(text: &'a str, open: &str, close: &str) -> &'a str {
    let (_, rest) = text.split_once(open).unwrap();
    rest.split_once(close).unwrap().0
}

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
fn every_file_agrees_with_what_check_reads() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 3 --out rack --left eno1 --right eno2 --routing sp --host-prefix hall --ipv4 10.9.0.0/24");
    assert_eq!(workdir.files("rack/servers").len(), 24);
    let (cables, hosts) = (workdir.cables(), workdir.read("rack/hosts"));
    let (targets, inventory) = (
        workdir.yaml("rack/targets.json"),
        workdir.yaml("rack/inventory.yaml"),
    );
    assert_eq!(cables.len(), 48);
    assert_eq!(targets.as_array().unwrap().len(), 24);
    for cable in &cables {
        let (host, file) = (&cable["host"], format!("servers/{}.yaml", cable["host"]));
        let seen = workdir.json(&format!("check --config rack/{file}"));
        let text = |key: &str| seen[key].as_str().unwrap();
        assert_eq!((text("server"), text("routing")), (&*cable["server"], "sp"));
        let port: u32 = cable["port"].parse().unwrap();
        let end =
            json!({ "interface": cable["nic"], "switch": cable["switch"], "switch_port": port });
        assert_eq!(seen[&cable["side"]], end);
        assert!(text("ipv4").starts_with("10.9.0."));
        assert!(hosts.contains(&format!(
            "\n{}\t{host}\n{}\t{host}\n",
            text("ipv4"),
            text("ipv6")
        )));

        let (config, listen) = (
            workdir.yaml(&format!("rack/{file}")),
            format!("{}:7477", text("ipv4")),
        );
        assert_eq!(config["metrics"]["listen"], listen);
        assert_eq!(config["auth"]["key_files"], json!(["keys/fabric.key"]));
        let column = seen["column"].to_string();
        let labels = json!({ "server": text("server"), "column": column, "row": text("row") });
        let index = seen["index"].as_u64().unwrap() as usize;
        assert_eq!(
            targets[index],
            json!({ "targets": [listen], "labels": labels })
        );

        let entry =
            &inventory["dpillar"]["children"][format!("dpillar_column_{column}")]["hosts"][host];
        assert_eq!(entry["dpillar_row"], text("row"));
        assert_eq!(
            entry["dpillar_config"],
            format!("{{{{ inventory_dir }}}}/{file}")
        );
    }
    let list = workdir.read("rack/cabling.csv");
    assert!(list.contains("\n1:010,eno1,sw0:01,3,left,hall-1-010\n"));
    let parts = workdir.read("rack/parts.csv");
    for count in ["\nserver,24,", "\nswitch,12,", "\ncable,48,"] {
        assert!(parts.contains(count), "{parts}");
    }
}

#[test]
fn targets_follow_the_address_that_can_be_reached() {
    for (flags, listen, target) in [
        ("--ipv4 off", "[fd77::1]:7477", "[fd77::1]:7477"),
        (
            "--management-domain lan.example",
            "0.0.0.0:7477",
            "dp-0-00.lan.example:7477",
        ),
    ] {
        let workdir = Workdir::new();
        workdir.ok(&format!("{SMALL} {flags}"));
        workdir.ok("check --config rack/servers/dp-0-00.yaml");
        assert_eq!(
            workdir.yaml("rack/servers/dp-0-00.yaml")["metrics"]["listen"],
            listen
        );
        assert_eq!(workdir.yaml("rack/targets.json")[0]["targets"][0], target);
    }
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

#[test]
fn nothing_is_overwritten_without_force() {
    let workdir = Workdir::new();
    workdir.write("rack/hosts", "mine");
    workdir.refused(SMALL, "rack/hosts, so nothing was written");
    workdir.ok(&format!("{SMALL} --force"));
    assert_eq!(workdir.read("rack/edited/hosts"), "mine");
    workdir.refused(SMALL, "--force");
    workdir.write("other/wiring.svg/inside", "mine");
    workdir.refused("plan -n 4 -k 2 --out other --force", "it is a directory");
    workdir.refused(
        "plan -n 4 -k 2 --out rack/hosts --force",
        "needs a directory",
    );
}

#[test]
fn force_removes_only_what_a_plan_wrote() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 3 --out rack");
    let (key, copy) = (
        workdir.read(KEY),
        workdir.read("rack/servers/dp-2-111.yaml"),
    );
    workdir.write("rack/servers/dp-9-999.yaml", &copy);
    workdir.write("precious", "mine");
    fs::remove_file(workdir.path("rack/hosts")).unwrap();
    symlink("../precious", workdir.path("rack/hosts")).unwrap();
    let (report, warnings) = workdir.ok(&format!("{SMALL} --force"));
    assert!(report.contains("removed: 24"), "{report}");
    assert!(warnings.contains("dp-9-999.yaml"), "{warnings}");
    assert_eq!(workdir.files("rack/servers").len(), 8 + 1);
    assert_eq!(workdir.read("rack/servers/dp-9-999.yaml"), copy);
    assert_eq!(workdir.read("precious"), "mine");
    assert_eq!(workdir.read(KEY), key);

    workdir.ok(&format!("{SMALL} --force --no-key"));
    assert_eq!(
        workdir.yaml("rack/servers/dp-0-00.yaml")["auth"],
        json!({ "accept_unsigned": true })
    );
    assert_eq!(workdir.read(KEY), key);
    for listed in ["../precious", "keys/fabric.key"] {
        workdir.write("rack/.dpillar-plan", listed);
        workdir.refused(&format!("{SMALL} --force"), "no plan writes");
    }
}

#[test]
fn keys_are_private_and_never_replaced() {
    let workdir = Workdir::new();
    workdir.ok("keygen mine.key");
    workdir.ok(&format!("{SMALL} --key mine.key"));
    workdir.ok(&format!("{SMALL} --key mine.key --force"));
    assert_eq!(workdir.read(KEY), workdir.read("mine.key"));
    workdir.ok("plan -n 4 -k 2 --out second");
    for key in [KEY, "second/keys/fabric.key"] {
        let mode = fs::metadata(workdir.path(key))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o600);
    }
    workdir.refused(
        &format!("{SMALL} --force --key second/keys/fabric.key"),
        "another key",
    );
    workdir.refused("plan -n 4 -k 2 --out third --key absent", "cannot read it");
    workdir.refused(
        "plan -n 4 -k 2 --out third --key rack/parts.csv",
        "64 hexadecimal digits",
    );
    workdir.ok("plan -n 4 -k 2 --out third --no-key");
    assert!(!workdir.path("third/keys").exists());

    // As a server has them, the key is found beside the configuration.
    workdir.write(
        "rack/dpillar.yaml",
        &workdir.read("rack/servers/dp-0-00.yaml"),
    );
    assert_eq!(workdir.ok("check --config rack/dpillar.yaml").1, "");
}

#[test]
fn bad_choices_are_refused_with_their_cause() {
    let workdir = Workdir::new();
    workdir.refused("plan -n 5 -k 2 --out rack", "an even number");
    workdir.refused("plan -n 256 -k 4 --out rack", "100000 at most");
    for (flags, cause) in [
        ("--ipv4 10.0.0.0/29", "use a /28"),
        ("--ipv4 fd00::/64", "this IP version"),
        ("--ipv4 off --ipv6 off", "both off"),
        ("--left eth1", "needs two"),
        ("--left dp0", "one of the NICs"),
        ("--left 02:00:00:00:00:01", "MAC address"),
        ("--left =1+1", "formula"),
        ("--host-prefix ../up", "start with a letter"),
        ("--host-prefix a/b", "no host name"),
        (&format!("--host-prefix {}", "a".repeat(60)), "63 at most"),
        ("--management-domain {{x}}", "no host name"),
    ] {
        workdir.refused(&format!("{SMALL} {flags}"), cause);
    }
    assert!(!workdir.path("rack").exists());
}

#[test]
fn odd_nic_names_stay_text() {
    let (workdir, name) = (Workdir::new(), "a,\"<b>&#");
    workdir.ok(&format!("{SMALL} --left {name}"));
    assert_eq!(workdir.cables()[0]["nic"], name);
    let seen = workdir.json("check --config rack/servers/dp-0-00.yaml");
    assert_eq!(seen["left"]["interface"], name);
    assert!(
        workdir
            .read("rack/wiring.svg")
            .contains(">a,\"&lt;b&gt;&amp;#<")
    );
}

#[test]
fn a_large_fabric_gets_a_wider_prefix_and_no_diagram() {
    let workdir = Workdir::new();
    workdir.ok(SMALL);
    let (_, warnings) = workdir.ok("plan -n 56 -k 3 --out rack --force");
    assert!(
        warnings.contains("the plan uses 10.76.0.0/15"),
        "{warnings}"
    );
    assert!(warnings.contains("cable from the list"), "{warnings}");
    assert!(!workdir.path("rack/wiring.svg").exists());
    let last = workdir.json("check --config rack/servers/dp-2-27-27-27.yaml");
    assert_eq!(last["ipv4"], "10.77.1.64");
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let workdir = Workdir::new();
    let help = workdir.ok("--help").0;
    let listed = between(&help, "Commands:\n", "\n\n").lines();
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: BTreeSet<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains("plan"));
    workdir.ok("man --out man1");
    for name in &names {
        let page = workdir.read(&format!("man1/dpillar-{name}.1"));
        assert!(
            page.contains(".SH SYNOPSIS") && !page.contains("EXTRA"),
            "{page}"
        );
    }
    assert!(
        workdir
            .read("man1/dpillar.1")
            .contains(".SH EXAMPLES\n.nf\ndpillar ")
    );
    workdir.ok("man --section 5 --out man5");
    assert!(
        workdir
            .read("man5/dpillar.yaml.5")
            .contains("hello.interval")
    );
    assert!(workdir.read("man1/dpillar.1").contains("dpillar\\-plan(1)"));
    for shell in ["bash", "zsh", "fish"] {
        let script = workdir.ok(&format!("completions {shell}")).0;
        assert!(names.iter().all(|name| script.contains(name)), "{shell}");
        assert!(script.contains("host-prefix"), "{shell}");
    }
    workdir.refused("completions csh", "bash");
}

#[test]
fn a_testbed_is_wired_as_the_cabling_list_says_and_publishes_to_loopback_alone() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 3 --out rack --compose");
    let mut compose: serde_yaml::Value =
        serde_yaml::from_str(&workdir.read("rack/compose.yaml")).unwrap();
    compose.apply_merge().unwrap();
    let compose = serde_json::to_value(compose).unwrap();
    let (services, networks) = (&compose["services"], &compose["networks"]);
    for cable in workdir.cables() {
        let (host, switch) = (&cable["host"], cable["switch"].replace(':', "-"));
        assert!(services[host]["networks"][&switch].is_object(), "{cable:?}");
        assert_eq!(services[host]["cap_add"], json!(["NET_RAW", "NET_ADMIN"]));
        assert_eq!(networks[&switch]["internal"], true);
        let nics = &workdir.yaml(&format!("rack/servers/{host}.yaml"))["interfaces"];
        assert_eq!(
            nics[&cable["side"]],
            networks[&switch]["ipam"]["config"][0]["subnet"]
                .as_str()
                .unwrap()
        );
    }
    assert_eq!(services["grafana"]["profiles"], json!(["grafana"]));
    let list = |value: &Value| {
        let strings = serde_json::from_value::<Option<Vec<String>>>(value.clone());
        strings.unwrap().unwrap_or_default()
    };
    for (name, service) in services.as_object().unwrap() {
        assert!(
            list(&service["ports"])
                .iter()
                .all(|it| it.starts_with("127.0.0.1:")),
            "{name}"
        );
        for volume in list(&service["volumes"]) {
            let file = format!("rack/{}", between(&volume, "./", ":"));
            assert!(workdir.yaml(&file) != Value::Null, "{file}");
        }
    }
    let mode = |path| workdir.path(path).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["rack/keys", KEY, "rack/keys/mounted.key"].map(mode),
        [0o700, 0o600, 0o644]
    );
    assert_eq!(workdir.read(KEY), workdir.read("rack/keys/mounted.key"));
    workdir.ok(&format!("{SMALL} --force --left eth0"));
    assert!(workdir.path(KEY).exists() && !workdir.path("rack/keys/mounted.key").exists());
}

#[test]
fn only_a_plan_for_the_kernel_path_grants_its_privilege() {
    let workdir = Workdir::new();
    let grant = workdir.path("rack/kernel-path.conf");
    workdir.ok(&format!("{SMALL} --kernel xdp"));
    assert!(workdir.read("rack/kernel-path.conf").contains("CAP_BPF"));
    for cable in workdir.cables() {
        let config = workdir.yaml(&format!("rack/servers/{}.yaml", cable["host"]));
        assert_eq!(config["datapath"]["kernel"], "xdp");
    }
    workdir.ok(&format!("{SMALL} --force --kernel off"));
    assert!(!grant.exists());
    workdir.ok(&format!("{SMALL} --force --compose --kernel tc"));
    let compose = workdir.read("rack/compose.yaml");
    assert!(compose.contains("cap_add: [NET_RAW, NET_ADMIN, BPF, PERFMON]"));
    workdir.refused(&format!("{SMALL} --force --kernel ebpf"), "xdp");
}

#[test]
fn a_testbed_that_docker_could_not_run_is_refused() {
    let workdir = Workdir::new();
    workdir.refused("plan -n 4 -k 6 --out rack --compose", "250 at most");
    workdir.refused(&format!("{SMALL} --subnets 10.9.0.0/16"), "--compose");
    for (flags, cause) in [
        ("--subnets 10.9.0.0/22", "needs 5 subnets"),
        ("--subnets 10.9.0.0/25", "needs 5 subnets"),
        ("--subnets 10.0.0.0/8", "overlap"),
        ("--subnets 10.77.64.0/18", "overlap"),
        ("--left eno1", "cannot be used with"),
    ] {
        workdir.refused(&format!("{SMALL} --compose {flags}"), cause);
    }
}
