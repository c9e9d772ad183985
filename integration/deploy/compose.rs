//! The real Dockerfile and the Compose testbed, started by the documented command.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use ipnet::Ipv4Net;
use serde_json::Value;
use tempfile::TempDir;

use crate::docker::{
    Container, DockerObject, NET_CAPABILITIES, base, clean_up, docker, free_subnets, system,
};
use crate::{ok, script, standins, target};
use dpillar_testing::eventually;

const HOSTS: [&str; 8] = [
    "dp-0-00", "dp-0-01", "dp-0-10", "dp-0-11", "dp-1-00", "dp-1-01", "dp-1-10", "dp-1-11",
];

/// The upper half of the range that RFC 2544 sets aside for tests.
const ADDRESSES: &str = "198.19.0.0/16";

/// Debian's Prometheus, started as the published image starts its own.
const PROMETHEUS: &str = r#"
COPY prometheus /usr/bin/
USER nobody
CMD ["prometheus", "--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/tmp/data"]
"#;

struct Testbed {
    project: String,
    directory: TempDir,
    subnets: Ipv4Net,
    // In the order of their removal.
    image: DockerObject,
    prometheus: DockerObject,
    builder: DockerObject,
    base: Arc<DockerObject>,
}

#[test]
fn the_compose_testbed_carries_traffic_is_scraped_and_survives_failures() {
    // What an earlier run has left behind must not stop this one.
    let _leftover = DockerObject::internal_network(free_subnets(ADDRESSES));
    let testbed = Testbed::start();
    let servers = HOSTS.map(|host| testbed.container(host));
    for server in &servers {
        server.wait_until("dpillar status --check healthy");
    }
    all_pairs_answer(&servers, &HOSTS);
    servers[0].sh("ping -c 1 -w 10 fd77::8");
    // By name, the pings crossed the fabric and not the management network.
    let packets = |server: &Container| server.json("dpillar status --json")["packets"].take();
    for server in &servers {
        assert!(packets(server)["delivered"].as_u64().unwrap() >= 14);
    }
    assert!(
        servers
            .iter()
            .any(|it| packets(it)["forwarded"].as_u64().unwrap() > 0)
    );

    eventually("every target to be up", || {
        testbed.targets("up").len() == HOSTS.len()
    });
    let rules = testbed.ask_prometheus("rules").unwrap();
    assert!(rules["groups"][0].is_object(), "{rules}");

    is_confined(&testbed, &servers[0]);
    survives_a_dead_container(&testbed, &servers);
    survives_a_disconnected_network(&testbed, &servers);
    runs_with_fewer_servers_on_the_kernel_path(&testbed);
}

/// The last of these servers has a port that needs no cable.
fn runs_with_fewer_servers_on_the_kernel_path(testbed: &Testbed) {
    testbed.plan_and_start("--servers 5 --kernel xdp --force");
    let hosts = ["dp-0-00", "dp-1-00", "dp-1-01", "dp-0-01", "dp-0-10"];
    let servers = hosts.map(|host| testbed.container(host));
    assert_eq!(testbed.container("dp-1-11").0, "");
    for server in &servers {
        server.wait_until("dpillar status --check healthy --json | grep '\"kernel\": *\"xdp\"'");
    }
    all_report(&servers, &[]);
    all_pairs_answer(&servers, &hosts);
    let in_kernel = |it: &Container| it.json("dpillar status --json")["kernel_packets"].take();
    assert!(
        servers
            .iter()
            .any(|it| in_kernel(it)["forwarded"].as_u64().unwrap() > 0)
    );
    assert_eq!(servers[0].capabilities("1", "CapPrm"), NET_CAPABILITIES);
}

fn is_confined(testbed: &Testbed, server: &Container) {
    eventually("the health check", || {
        server.inspect()["State"]["Health"]["Status"] == "healthy"
    });
    assert_eq!(server.inspect()["HostConfig"]["Privileged"], false);
    assert_eq!(server.capabilities("1", "CapBnd"), NET_CAPABILITIES);
    assert_eq!(server.json("dpillar status --json")["authenticated"], true);
    let layers = |image: &DockerObject| {
        let count =
            ok(docker("image inspect --format").args(["{{len .RootFS.Layers}}", &image.name]));
        count.parse::<u32>().unwrap()
    };
    assert_eq!(layers(&testbed.image), layers(&testbed.base) + 1);
    assert!(!server.succeeds("ls /src || command -v cargo"));

    let networks = &testbed.container("prometheus").inspect()["NetworkSettings"]["Networks"];
    let names: Vec<_> = networks.as_object().unwrap().keys().cloned().collect();
    assert_eq!(
        names,
        ["management", "published"].map(|it| testbed.network(it))
    );
}

fn survives_a_dead_container(testbed: &Testbed, servers: &[Container]) {
    let (victim, others) = servers.split_last().unwrap();
    ok(docker("kill").arg(&victim.0));
    all_report(others, &["server 1:11"]);
    all_pairs_answer(others, &HOSTS[..others.len()]);
    eventually("its target to be down", || {
        testbed.targets("down") == ["1:11"]
    });
    ok(docker("start").arg(&victim.0));
    all_report(servers, &[]);
    all_pairs_answer(&servers[..1], &HOSTS);
}

fn survives_a_disconnected_network(testbed: &Testbed, servers: &[Container]) {
    let switch = servers[0].json("dpillar check --json")["right"]["switch"].take();
    let network = testbed.network(&switch.as_str().unwrap().replace(':', "-"));
    ok(docker("network disconnect").args([&network, &servers[0].0]));
    all_report(servers, &["cable 0:00"]);
    all_pairs_answer(servers, &HOSTS);
    ok(docker("network connect").args([&network, &servers[0].0]));
    all_report(servers, &[]);
    servers[0].wait_until("dpillar status --check healthy");
    all_pairs_answer(&servers[..1], &HOSTS);
}

#[track_caller]
fn all_pairs_answer(from: &[Container], to: &[&str]) {
    let pings = format!(
        "for host in {}; do ping -c 1 -w 10 $host; done",
        to.join(" ")
    );
    for server in from {
        server.sh(&pings);
    }
}

/// Waits until `dpillar faults` lists just these, each as its kind and server.
#[track_caller]
fn all_report(servers: &[Container], expected: &[&str]) {
    let brief = |fault: &Value| format!("{} {}", fault["kind"], fault["server"]).replace('"', "");
    for server in servers {
        eventually(&format!("the faults to be {expected:?}"), || {
            let report = server.attempt("dpillar faults --json").stdout;
            let report: Value = serde_json::from_slice(&report).unwrap_or_default();
            let faults = report["faults"].as_array();
            faults.is_some_and(|faults| faults.iter().map(brief).eq(expected.iter().copied()))
        });
    }
}

impl Testbed {
    fn start() -> Self {
        let image = DockerObject::new("image");
        let testbed = Self {
            project: image.name.clone(),
            directory: tempfile::tempdir().unwrap(),
            subnets: free_subnets(ADDRESSES),
            image,
            prometheus: DockerObject::new("image"),
            builder: DockerObject::new("image"),
            base: base(),
        };
        ok(standins("builder")
            .arg(system())
            .arg(target())
            .arg(&testbed.builder.name));
        let context = tempfile::tempdir().unwrap();
        let dockerfile = format!("FROM {}{PROMETHEUS}", testbed.base.name);
        fs::write(context.path().join("Dockerfile"), dockerfile).unwrap();
        fs::copy("/usr/bin/prometheus", context.path().join("prometheus")).unwrap();
        ok(docker("build --force-rm --tag")
            .arg(&testbed.prometheus.name)
            .arg(context.path()));

        testbed.plan_and_start("");
        // The files are an ordinary user's, as when one has made the plan.
        ok(Command::new("chown")
            .args(["-R", "4321"])
            .arg(testbed.path()));
        testbed
            .container(HOSTS[0])
            .sh("test -z \"$(dpillar check 2>&1 >/dev/null)\"");
        testbed
    }

    fn plan_and_start(&self, options: &str) {
        let options = format!("-n 4 -k 2 --subnets {} {options}", self.subnets);
        let mut start = script("packaging/testbed.sh");
        start.arg(self.path()).args(options.split_whitespace());
        ok(start.envs([
            ("COMPOSE_PROJECT_NAME", self.project.as_str()),
            ("BUILDER_IMAGE", &self.builder.name),
            ("RUNTIME_IMAGE", &self.base.name),
            ("PROFILE", "dev"),
            ("DPILLAR_IMAGE", &self.image.name),
            ("PROMETHEUS_IMAGE", &self.prometheus.name),
            ("PROMETHEUS_PORT", "0"),
        ]));
    }

    fn path(&self) -> &Path {
        self.directory.path()
    }

    /// A command that lists what Compose made for this testbed.
    fn list(&self, kind: &str) -> Command {
        let project = &self.project;
        docker(&format!(
            "{kind} --quiet --filter label=com.docker.compose.project={project}"
        ))
    }

    fn container(&self, service: &str) -> Container {
        let filter = format!("label=com.docker.compose.service={service}");
        Container(ok(self.list("ps --all").args(["--filter", &filter])))
    }

    fn network(&self, name: &str) -> String {
        format!("{}_{name}", self.project)
    }

    /// Through the published port.
    fn ask_prometheus(&self, path: &str) -> Option<Value> {
        let address = ok(docker("port").args([&self.container("prometheus").0, "9090"]));
        assert!(address.starts_with("127.0.0.1:"), "{address}");
        let (mut stream, mut reply) = (TcpStream::connect(address).ok()?, String::new());
        stream
            .write_all(format!("GET /api/v1/{path} HTTP/1.0\r\n\r\n").as_bytes())
            .ok()?;
        stream.read_to_string(&mut reply).ok()?;
        let mut reply: Value = serde_json::from_str(reply.split_once("\r\n\r\n")?.1).ok()?;
        Some(reply["data"].take())
    }

    /// The servers whose targets are in this state.
    fn targets(&self, health: &str) -> Vec<Value> {
        let reply = self.ask_prometheus("targets").unwrap_or_default();
        let targets = reply["activeTargets"].as_array().into_iter().flatten();
        let targets = targets.filter(|target| target["health"] == health);
        targets.map(|it| it["labels"]["server"].clone()).collect()
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        // A build leaves its first stage behind, unnamed, on top of the builder.
        let stages = format!(
            "images --quiet --filter dangling=true --filter label=builder={}",
            self.builder.name
        );
        let lists = [
            (self.list("ps --all"), "rm --force --volumes"),
            (self.list("network ls"), "network rm"),
            (docker(&stages), "rmi"),
        ];
        for (mut list, removal) in lists {
            let ids = list.output().map(|it| it.stdout).unwrap_or_default();
            // Docker removes several containers in parallel, and may then miscount endpoints.
            for id in String::from_utf8_lossy(&ids).lines() {
                clean_up(&format!("{removal} {id}"));
            }
        }
    }
}
