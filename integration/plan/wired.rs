//! A rack that is wired from nothing but its `cabling.csv`, in network namespaces, carries traffic.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::process::Command;

use dpillar_testing::manual_daemon::ManualDaemon;
use dpillar_testing::namespace::Namespace;
use dpillar_testing::{dpillar_binary, eventually};

use crate::workdir::Workdir;

/// Makes a namespace for each host, a bridge for each switch and a veth pair for each cable.
fn wire(workdir: &Workdir, switches: &Namespace) -> BTreeMap<String, Namespace> {
    let cables = workdir.cables();
    let names = BTreeSet::from_iter(cables.iter().map(|it| it["host"].clone()));
    let hosts = BTreeMap::from_iter(names.into_iter().map(|name| (name, Namespace::new())));
    let mut bridges = BTreeSet::new();
    for cable in &cables {
        let add = format!("ip link add {} type veth peer name", cable["nic"]);
        let host = &hosts[&cable["host"]];
        if let Some(peer) = cable.get("direct_to_host").filter(|it| !it.is_empty()) {
            if cable["side"] == "right" {
                let (nic, far) = (&cable["direct_to_nic"], hosts[peer].path());
                host.sh(&format!("{add} {nic} netns {far}"));
            }
            continue;
        }
        let bridge = cable["switch"].replace(':', "-");
        if bridges.insert(bridge.clone()) {
            switches.sh(&format!("ip link add {bridge} up type bridge"));
        }
        let port = format!("{bridge}p{}", cable["port"]);
        host.sh(&format!("{add} {port} netns {}", switches.path()));
        switches.sh(&format!("ip link set {port} up master {bridge}"));
    }
    for cable in &cables {
        hosts[&cable["host"]].sh(&format!("ip link set {} up", cable["nic"]));
    }
    hosts
}

/// Runs a host's daemon on its planned file, with only the control socket added.
fn start(workdir: &Workdir, name: &str, host: &Namespace) -> ManualDaemon {
    let socket = workdir.path(&format!("{name}.sock"));
    let (planned, file) = (
        format!("rack/servers/{name}.yaml"),
        format!("rack/{name}.yaml"),
    );
    workdir.write(
        &file,
        &format!(
            "{}control: {{ socket: {socket:?} }}\n",
            workdir.read(&planned)
        ),
    );
    let mut daemon = Command::new(dpillar_binary());
    daemon.args(["run", "--config"]).arg(workdir.path(&file));
    daemon.stderr(File::create(workdir.path(&format!("{name}.log"))).unwrap());
    ManualDaemon(host.within(|| daemon.spawn().unwrap()))
}

fn all_reach_all(options: &str, kernel: &str) {
    let (workdir, switches) = (Workdir::new(), Namespace::new());
    let rack = "hosts: [alder, { name: birch, left: enp1s0 }]\n\
                settings: { hello: { misses: 30 }, datapath: { workers: 1 } }";
    workdir.write("rack/rack.yaml", rack);
    workdir.again(&format!("{options} --kernel {kernel}"));
    let hosts = wire(&workdir, &switches);
    let _daemons = Vec::from_iter(hosts.iter().map(|(name, host)| start(&workdir, name, host)));
    for name in hosts.keys() {
        let status = format!("status --socket {name}.sock");
        eventually(&format!("{name} to be healthy"), || {
            workdir
                .run(&format!("{status} --check healthy"))
                .status
                .success()
        });
        eventually(&format!("{name} to forward with {kernel}"), || {
            workdir.json(&status)["kernel"] == kernel
        });
    }
    let listed = workdir.read("rack/hosts");
    let addresses = Vec::from_iter(listed.lines().filter_map(|it| Some(it.split_once('\t')?.0)));
    assert_eq!(addresses.len(), 2 * hosts.len());
    let addresses = addresses.join(" ");
    for host in hosts.values() {
        host.sh(&format!(
            "ip link set lo up; for to in {addresses}; do ping -c 1 -w 10 $to; done"
        ));
    }
}

#[test]
fn a_ring_of_three_works() {
    all_reach_all("--servers 3", "off");
    all_reach_all("--servers 3", "tc");
}

#[test]
fn a_ring_that_has_grown_onto_a_switch_works() {
    all_reach_all("--servers 6 -k 3", "off");
}

#[test]
fn ten_servers_on_five_small_switches_work() {
    all_reach_all("--servers 10 -n 5", "off");
    all_reach_all("--servers 10 -n 5", "tc");
}
