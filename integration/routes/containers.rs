//! The recipe for containers, with the real CNI plugins, and the Kubernetes manifest built on it.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::process::{Output, Stdio};

use dpillar_lab::WAIT_TIMEOUT;
use serde_json::{Value, json};

use super::*;
use dpillar_testing::namespace::Namespace;

dpillar_testing::on_both_paths!(
    containers_on_several_servers_reach_each_other_by_their_own_addresses
);

/// Where Debian has them.
const PLUGINS: &str = "/usr/lib/cni";
const MANIFEST: &str = "kubernetes/daemonset.yaml";
const FIRST_SERVER: &str = "fabric: { n: 4, k: 3 }
identity: { column: 0, row: '000' }
interfaces: { left: eth0, right: eth1 }
auth: { accept_unsigned: true }
";

struct Container {
    namespace: Namespace,
    /// IPv4's, then IPv6's.
    addresses: [IpAddr; 2],
}

impl Container {
    /// Calls each plugin of the server's network in turn, as a container runtime does.
    fn start(lab: &Lab, server: Server) -> Self {
        let mut command = Command::new(dpillar_binary());
        command.args([
            "cni",
            "--pool",
            "10.244.0.0/16",
            "--pool",
            "fd00:244::/48",
            "-c",
        ]);
        let list = succeeded(command.arg(lab.file(server, "yaml")).output().unwrap());
        let list: Value = serde_json::from_str(&list).unwrap();
        let (namespace, mut result) = (Namespace::new(), Value::Null);
        for mut plugin in list["plugins"].as_array().unwrap().clone() {
            plugin["name"] = list["name"].clone();
            plugin["cniVersion"] = list["cniVersion"].clone();
            if result.is_null() {
                // The servers share this machine's file system.
                plugin["ipam"]["dataDir"] = json!(lab.file(server, "ipam"));
            } else {
                plugin["prevResult"] = result;
            }
            result = lab
                .within(server.into(), || add(&plugin, &namespace))
                .unwrap();
        }
        let address = |at: usize| {
            let net = result["ips"][at]["address"].as_str().unwrap();
            net.parse::<IpNet>().unwrap().addr()
        };
        Self {
            addresses: [0, 1].map(address),
            namespace,
        }
    }

    /// Sends more than a few full frames, and checks that no address was translated on the way.
    fn send_to(&self, other: &Self, version: usize) {
        let address = other.addresses[version];
        eventually("a route between two containers", || {
            let ping = format!("ping -c 1 -W 0.2 {address} >/dev/null 2>&1 && echo yes || true");
            !self.namespace.sh(&ping).is_empty()
        });
        let listener = other
            .namespace
            .within(|| TcpListener::bind((address, 0)).unwrap());
        let to = listener.local_addr().unwrap();
        let connect = || TcpStream::connect_timeout(&to, WAIT_TIMEOUT).unwrap();
        let mut sender = self.namespace.within(connect);
        let (mut receiver, from) = listener.accept().unwrap();
        assert_eq!(from.ip(), self.addresses[version]);
        let (sent, mut arrived) = ([7; 30_000], [0; 30_000]);
        sender.write_all(&sent).unwrap();
        receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        receiver.read_exact(&mut arrived).unwrap();
        assert_eq!(sent, arrived);
    }
}

fn add(plugin: &Value, namespace: &Namespace) -> Value {
    let mut command = Command::new(Path::new(PLUGINS).join(plugin["type"].as_str().unwrap()));
    command.envs([
        ("CNI_COMMAND", "ADD"),
        ("CNI_CONTAINERID", "test"),
        ("CNI_NETNS", &namespace.path()),
        ("CNI_IFNAME", "eth0"),
        ("CNI_PATH", PLUGINS),
    ]);
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = child.expect("this test needs containernetworking-plugins");
    write!(child.stdin.take().unwrap(), "{plugin}").unwrap();
    serde_json::from_str(&succeeded(child.wait_with_output().unwrap())).unwrap()
}

fn containers_on_several_servers_reach_each_other_by_their_own_addresses(paths: Paths) {
    let lab = paths.lab_with(2, 5, |config| {
        config.announce.accept = nets(["10.244.0.0/16", "fd00:244::/48"]);
        config.announce.table = Some(libc::RT_TABLE_MAIN.into());
    });
    // The host's other routes are not announced, and are no problem.
    sh(&lab, Server(0), "ip route add blackhole 198.51.100.0/24");
    let containers = std::thread::scope(|scope| {
        let lab = &lab;
        let starting = [0, 1, 3].map(|it| scope.spawn(move || Container::start(lab, Server(it))));
        starting.map(|thread| thread.join().unwrap())
    });
    for (at, container) in containers.iter().enumerate() {
        for version in [0, 1] {
            container.send_to(&containers[(at + 1) % containers.len()], version);
        }
    }
    wait_for_ping(&lab, Server(2), &containers[0].addresses[0].to_string());
    eventually("a route to each subnet, and no other", || {
        kernel_routes(&lab, Server(2)).len() == 6
    });
    healthy(&lab);
}

fn with_configuration(configuration: &str, arguments: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, configuration).unwrap();
    let mut command = Command::new(dpillar_binary());
    command.args(arguments).arg("-c").arg(file.path());
    command.output().unwrap()
}

/// `integration/test.sh` installs the validator, which has the schemas of Kubernetes' API.
fn validate(manifest: &str) -> Output {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(&file, manifest).unwrap();
    let tools = Path::new(env!("CARGO_TARGET_TMPDIR")).join("python");
    let mut command = Command::new(tools.join("bin/kubernetes-validate"));
    let output = command.arg("--strict").arg(file.path()).output();
    output.expect("integration/test.sh installs kubernetes-validate")
}

#[test]
fn the_manifest_fits_the_kubernetes_schema() {
    let report = succeeded(validate(&adapted(MANIFEST, &[])));
    assert!(report.contains("passed for resource daemonset"), "{report}");
    let misspelt = validate(&adapted(MANIFEST, &[("hostNetwork", "hostNetworks")]));
    assert!(!misspelt.status.success(), "{misspelt:?}");
}

#[test]
fn the_manifests_init_container_writes_the_shipped_cni_configuration() {
    let text = adapted(MANIFEST, &[]);
    let manifest: Value = serde_yaml::from_str(&text).unwrap();
    let arguments = &manifest["spec"]["template"]["spec"]["initContainers"][0]["args"];
    let arguments = arguments.as_array().unwrap().iter();
    let mut arguments = Vec::from_iter(arguments.map(|it| it.as_str().unwrap()));
    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join(&arguments.pop().unwrap()[1..]);
    arguments.push(out.to_str().unwrap());
    let advice = Vec::from_iter(text.lines().filter_map(|it| it.strip_prefix("#   "))).join("\n");
    let server = FIRST_SERVER.replace("auth: { accept_unsigned: true }\n", "");
    let output = with_configuration(&format!("{server}{advice}"), &arguments);
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    let written = std::fs::read_to_string(out).unwrap();
    assert_eq!(written, adapted("kubernetes/10-dpillar.conflist", &[]));
}

#[test]
fn a_pool_that_cannot_work_gets_an_error_or_a_warning() {
    let configuration = format!("{FIRST_SERVER}announce: {{ accept: [10.0.0.0/8] }}");
    let cases = [
        (
            "10.244.0.0/25",
            2,
            "does not hold a /24 for each of 24 servers",
        ),
        ("10.64.0.0/10", 2, "overlaps the fabric's own 10.77.0.0/16"),
        ("10.244.0.1/16", 2, "write 10.244.0.0/16"),
        // This server's own subnet fits, so its daemon must be able to start.
        (
            "10.244.0.0/20",
            0,
            "does not hold a /24 for each of 24 servers",
        ),
        ("172.16.0.0/16", 0, "outside this server's announce.accept"),
        ("10.244.0.0/19", 0, "nothing announces 10.244.0.0/24"),
    ];
    for (pool, status, cause) in cases {
        let output = with_configuration(&configuration, &["cni", "--pool", pool]);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && said.contains(cause),
            "{output:?}"
        );
    }
}

#[test]
fn check_warns_of_announcements_that_cannot_be_meant() {
    let cases = [
        (
            "{ prefixes: [192.0.2.0/24] }",
            "192.0.2.0/24 will not be announced",
        ),
        (
            "{ accept: [10.77.0.0/24] }",
            "admits nothing: inside the fabric's own",
        ),
        ("{ addresses: true }", "announce.accept is empty"),
        (
            "{ accept: [0.0.0.0/0], table: main }",
            "all of the main table",
        ),
    ];
    for (keys, warning) in cases {
        let output = with_configuration(&format!("{FIRST_SERVER}announce: {keys}"), &["check"]);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && said.contains(warning),
            "{output:?}"
        );
    }
}
