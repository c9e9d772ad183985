//! The plan's playbook, under real Ansible, on servers that are containers with systemd.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use dpillar_topology::{Fabric, Port};

use crate::docker::{Container, DockerObject, base, docker, switches};
use crate::systemd::create_with_systemd;
use crate::{ok, script};
use dpillar_testing::{dpillar_binary, released_binary};

/// The first servers of DPillar(4,2) in the fill order. Ansible takes them by name.
const SERVERS: [&str; 3] = ["0:00", "1:00", "1:01"];
/// Stands in for ssh, and is quicker than `docker exec`. Its last two arguments are the host and
/// the command.
const TRANSPORT: &str = r#"#!/bin/sh
while [ $# -gt 2 ]; do shift; done
init=$(cat "$1.pid") || exit 255
[ -e "/proc/$init" ] || exit 255
exec nsenter --all --target "$init" env -i HOME=/root PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -c "$2"
"#;

struct Rack {
    servers: Vec<Container>,
    directory: tempfile::TempDir,
    // In the order of their removal.
    _containers: Vec<DockerObject>,
    _switches: Vec<DockerObject>,
}

#[test]
#[ignore = "long: Ansible"]
fn the_playbook_installs_and_grows_a_rack_and_stops_at_a_bad_file() {
    let image = base();
    let rack = Rack::boot(&image);
    rack.plan(2);
    let mut build = script("packaging/deb/build.sh");
    ok(build
        .env("BINARY", dpillar_binary())
        .env("OUT", rack.path("")));
    rack.roll_out().unwrap();
    rack.assert_healthy(2);
    let daemons = rack.daemons(2);
    let again = rack.roll_out().unwrap();
    assert_eq!(again.matches("changed=0").count(), 2, "{again}");

    rack.plan(3);
    rack.roll_out().unwrap();
    rack.assert_healthy(3);
    assert_eq!(
        rack.daemons(2),
        daemons,
        "growth takes a reload, and no restart"
    );

    stops_at_a_bad_file(&rack);
}

#[test]
#[ignore = "long: Ansible"]
fn the_playbook_upgrades_the_last_release_and_passes_a_server_that_is_down() {
    let image = base();
    let rack = Rack::boot(&image);
    // The last release knows no open fabric.
    rack.plan_with("--servers 3 --fixed-n");
    let released = rack.package(released_binary(), 1);
    rack.roll_out_with(&released).unwrap();
    rack.assert_healthy(3);

    rack.roll_out_with(&rack.package(dpillar_binary(), 2))
        .unwrap();
    rack.assert_healthy(3);
    rack.servers
        .iter()
        .for_each(assert_runs_the_installed_binary);
    stops_at_a_key_that_the_others_lack(&rack);
    turns_the_kernel_path_on(&rack);
    upgrades_past_a_server_that_is_down(&rack);
}

#[test]
#[ignore = "long: Ansible"]
fn the_playbook_upgrades_a_server_whose_file_names_no_key() {
    let image = base();
    let rack = Rack::boot(&image);
    rack.plan_with("-k 2 --no-key");
    let released = rack.package(released_binary(), 1);
    let first = "--limit dp-0-00";
    rack.roll_out_with(&format!("{released} {first}")).unwrap();
    let server = &rack.servers[0];
    server.sh("sed -i /^auth/d /etc/dpillar/dpillar.yaml; systemctl restart dpillar");

    // The package leaves the last release running, and only the playbook can restart it.
    let today = rack.package(dpillar_binary(), 2);
    rack.roll_out_with(&format!("{today} {first}")).unwrap();
    assert_runs_the_installed_binary(server);
}

#[test]
#[ignore = "long: Ansible"]
fn the_playbook_rotates_a_key_and_restarts_only_for_a_new_file() {
    let image = base();
    let rack = Rack::boot(&image);
    rack.plan(2);
    rack.roll_out_with(&rack.package(dpillar_binary(), 1))
        .unwrap();
    let roll_out = |keys: &str| {
        let settings = format!("settings: {{ auth: {{ key_files: [{keys}] }} }}");
        fs::write(rack.path("rack.yaml"), settings).unwrap();
        rack.plan(2);
        rack.roll_out_with("-e dpillar_patience=3")
    };
    ok(Command::new(dpillar_binary())
        .arg("keygen")
        .arg(rack.path("keys/new.key")));

    // Without the steps between, the first server loses the other, and gets its earlier key back.
    let said = roll_out("keys/new.key").unwrap_err();
    assert!(said.contains("The run stops at dp-0-00"), "{said}");
    rack.assert_healthy(2);

    let before = rack.daemons(2);
    roll_out("keys/fabric.key, keys/new.key").unwrap();
    rack.assert_healthy(2);
    let daemons = rack.daemons(2);
    assert_ne!(daemons[1], before[1]);
    roll_out("keys/new.key, keys/fabric.key").unwrap();
    fs::remove_file(rack.path("keys/fabric.key")).unwrap();
    roll_out("keys/new.key").unwrap();
    assert_eq!(rack.daemons(2), daemons);
    assert!(!rack.path("keys/fabric.key").exists());
    for server in &rack.servers[..2] {
        server.sh("rm /etc/dpillar/keys/fabric.key; systemctl restart dpillar");
    }
    rack.assert_healthy(2);
}

fn assert_runs_the_installed_binary(server: &Container) {
    server
        .sh("cmp /usr/bin/dpillar /proc/$(systemctl show --value --property MainPID dpillar)/exe");
}

fn stops_at_a_key_that_the_others_lack(rack: &Rack) {
    let keys = || rack.servers[0].sh("sha256sum /etc/dpillar/keys/*");
    let (before, key, kept) = (keys(), rack.path("keys/fabric.key"), rack.path("kept.key"));
    fs::rename(&key, &kept).unwrap();
    rack.plan(3);
    let said = rack.roll_out_with("-e dpillar_patience=3").unwrap_err();
    assert!(said.contains("The run stops at dp-0-00"), "{said}");
    rack.assert_healthy(3);
    assert_eq!(keys(), before);
    fs::rename(kept, key).unwrap();
}

fn turns_the_kernel_path_on(rack: &Rack) {
    rack.plan_with("--servers 3 --kernel tc");
    // Debian's Docker can give a container these two only as part of CAP_SYS_ADMIN.
    let drop_in = rack.path("kernel-path.conf");
    let text = fs::read_to_string(&drop_in).unwrap();
    let text = text.replace("=CAP_BPF CAP_PERFMON", "=CAP_SYS_ADMIN");
    fs::write(drop_in, text).unwrap();
    rack.roll_out().unwrap();
    rack.assert_healthy(3);
    for server in &rack.servers {
        assert_eq!(server.json("dpillar status --json")["kernel"], "tc");
    }
}

/// The first file is refused by `check`. The second passes it, and takes a NIC away.
fn stops_at_a_bad_file(rack: &Rack) {
    let state = || {
        let files = "cat /etc/dpillar/dpillar.yaml; ls -R /etc/dpillar/keys";
        Vec::from_iter(rack.servers.iter().map(|server| server.sh(files)))
    };
    let (before, others) = (state(), rack.daemons(3).split_off(1));
    for (good, bad, cause) in [
        ("k: 2", "k: 22", "k is 22"),
        ("eth1", "eth9", "waiting for a NIC named eth9"),
    ] {
        let replace = |from, to| {
            for file in fs::read_dir(rack.path("servers")).unwrap() {
                let path = file.unwrap().path();
                fs::write(&path, fs::read_to_string(&path).unwrap().replace(from, to)).unwrap();
            }
        };
        replace(good, bad);
        let said = rack.roll_out_with("-e dpillar_patience=3").unwrap_err();
        assert!(
            said.contains("The run stops at dp-0-00") && said.contains(cause),
            "{said}"
        );
        rack.assert_healthy(3);
        assert_eq!(state(), before);
        assert_eq!(rack.daemons(3)[1..], others);
        replace(bad, good);
    }
}

fn upgrades_past_a_server_that_is_down(rack: &Rack) {
    let package = rack.package(dpillar_binary(), 3);
    ok(docker("kill").arg(&rack.servers[2].0));
    rack.servers[0].wait_until("dpillar faults | grep '1:01 is down'");
    let said = rack.roll_out_with(&package).unwrap();
    assert!(said.contains("dp-1-01 could not be reached"), "{said}");
    for server in &rack.servers[..2] {
        server.sh("dpkg-query --show dpillar | grep -- -3$; ping -c 1 -w 10 10.77.0.1");
    }

    let before = rack.daemons(2);
    rack.roll_out_with("-e dpillar_restart=true").unwrap();
    let after = rack.daemons(2);
    assert!(before[0] != after[0] && before[1] != after[1], "{after:?}");
}

impl Rack {
    fn boot(image: &DockerObject) -> Self {
        let fabric = Fabric::new(4, 2).unwrap();
        let (_, switches) = switches(fabric.switch_count() as usize);
        let boot = |name: &str| {
            let server = fabric.parse_server(name).unwrap();
            let [left, right] =
                Port::BOTH.map(|it| &switches[fabric.cable(server, it).0.0 as usize]);
            let container = DockerObject::new("container");
            create_with_systemd(&container, left, image);
            // A network that is joined after the start becomes eth1.
            ok(docker("start").arg(&container.name));
            ok(docker("network connect").args([&right.name, &container.name]));
            container
        };
        let containers = Vec::from(SERVERS.map(boot));
        let servers: Vec<_> = containers
            .iter()
            .map(|it| Container(it.name.clone()))
            .collect();
        for server in &servers {
            server.wait_until("systemctl is-active basic.target");
        }
        let directory = tempfile::tempdir().unwrap();
        for (name, server) in SERVERS.iter().zip(&servers) {
            let file = directory
                .path()
                .join(format!("dp-{}.pid", name.replace(':', "-")));
            fs::write(file, server.inspect()["State"]["Pid"].to_string()).unwrap();
        }
        let transport = directory.path().join("transport");
        fs::write(&transport, TRANSPORT).unwrap();
        fs::set_permissions(transport, fs::Permissions::from_mode(0o755)).unwrap();
        Self {
            servers,
            directory,
            _containers: containers,
            _switches: switches,
        }
    }

    fn path(&self, file: &str) -> PathBuf {
        self.directory.path().join(file)
    }

    /// Builds a package away from the inventory. Returns the playbook's option that names it.
    fn package(&self, binary: impl AsRef<OsStr>, revision: u32) -> String {
        let mut build = script("packaging/deb/build.sh");
        build
            .env("BINARY", binary)
            .env("OUT", self.path("packages"));
        let file = ok(build.env("REVISION", revision.to_string()));
        format!("-e dpillar_package={file}")
    }

    fn plan(&self, servers: u32) {
        self.plan_with(&format!("--servers {servers}"));
    }

    fn plan_with(&self, options: &str) {
        let options = format!("plan -n 4 {options} --force --out");
        ok(Command::new(dpillar_binary())
            .args(options.split(' '))
            .arg(self.path("")));
    }

    fn roll_out(&self) -> Result<String, String> {
        self.roll_out_with("")
    }

    /// What Ansible printed, whether it succeeded or failed.
    fn roll_out_with(&self, options: &str) -> Result<String, String> {
        let mut ansible = Command::new("ansible-playbook");
        ansible.args("-i inventory.yaml rollout.yaml --user root".split(' '));
        ansible
            .args(options.split_whitespace())
            .current_dir(self.path(""));
        ansible.env("ANSIBLE_SSH_EXECUTABLE", self.path("transport"));
        ansible.env("ANSIBLE_HOME", self.path("home"));
        ansible.envs([
            ("ANSIBLE_SSH_TRANSFER_METHOD", "piped"),
            ("ANSIBLE_PIPELINING", "true"),
            ("LC_ALL", "C.UTF-8"),
        ]);
        let output = ansible.output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        match output.status.success() {
            true => Ok(said),
            false => Err(said),
        }
    }

    /// The process of each of the first servers' daemons.
    fn daemons(&self, count: usize) -> Vec<String> {
        let ask =
            |server: &Container| server.sh("systemctl show --value --property MainPID dpillar");
        self.servers[..count].iter().map(ask).collect()
    }

    #[track_caller]
    fn assert_healthy(&self, count: usize) {
        for server in &self.servers[..count] {
            server.wait_until(&format!(
                "dpillar status --check healthy | grep '{count} servers, min-ecmp, no faults'
                dpillar status --check healthy"
            ));
            server.sh("ping -c 1 -w 10 10.77.0.1");
            assert_eq!(server.json("dpillar status --json")["authenticated"], true);
        }
    }
}
