//! The shipped unit under a real systemd, on the two servers of DPillar(2,2). One has the Debian
//! package; the other has the binary and the unit copied in by hand.

use std::path::Path;

use ipnet::Ipv4Net;

use crate::docker::{Container, DockerObject, NET_CAPABILITIES, base, docker, switches};
use crate::{ROOT, ok, script};
use dpillar_testing::{dpillar_binary, eventually};

/// systemd gets a cgroup tree of its own, and the TUN device the mode that udev would give it.
const BOOT: &str = "mount -t cgroup2 none /sys/fs/cgroup && chmod 666 /dev/net/tun && \
    mount --make-rshared / && exec /lib/systemd/systemd --unit=basic.target systemd.mask=timers.target";
const HEALTHY: &str = "dpillar status --check healthy";
const CONFIG: &str = "/etc/dpillar/dpillar.yaml";

struct Rack {
    packaged: Container,
    by_hand: Container,
    /// The subnet of each switch.
    subnets: Vec<Ipv4Net>,
    // In the order of their removal.
    _containers: [DockerObject; 2],
    _switches: Vec<DockerObject>,
}

#[test]
fn the_package_and_the_unit_carry_a_server_from_installation_to_removal() {
    let (image, scratch) = (base(), tempfile::tempdir().unwrap());
    let rack = Rack::boot(&image);
    install(&rack, scratch.path());
    start_with_init_and_join(&rack, scratch.path());
    start_without_a_key(&rack);
    is_confined(&rack.packaged);
    reloads(&rack.packaged);
    keeps_the_carrier_through_a_restart_only(&rack);
    take_a_key_and_rotate_it(&rack, scratch.path());
    restarts_when_a_worker_is_stuck(&rack);
    takes_the_kernel_path_only_with_the_drop_in(&rack);
    upgrade(&rack, scratch.path());
    remove(&rack.packaged);
}

fn install(rack: &Rack, scratch: &Path) {
    let server = &rack.packaged;
    install_package(server, scratch, 1);
    let files = [
        "doc/dpillar/examples/dpillar.yaml",
        "doc/dpillar/copyright",
        "man/man1/dpillar.1.gz",
        "man/man1/dpillar-run.1.gz",
        "man/man5/dpillar.yaml.5.gz",
        "bash-completion/completions/dpillar",
        "zsh/vendor-completions/_dpillar",
        "fish/vendor_completions.d/dpillar.fish",
    ];
    for file in files {
        server.sh(&format!("test -s /usr/share/{file}"));
    }
    server.sh("dpillar check --config /usr/share/doc/dpillar/examples/dpillar.yaml");
    assert_eq!(property(server, "ActiveState"), "inactive");

    // With no configuration it fails once, and says why.
    assert!(!server.succeeds("systemctl start dpillar"));
    assert_eq!(property(server, "ActiveState"), "failed");
    wait_for_log(server, "dpillar.yaml: cannot read it");

    let unit = Path::new(ROOT).join("systemd/dpillar.service");
    rack.by_hand.copy_in(unit, "/etc/systemd/system/");
    rack.by_hand.copy_in(dpillar_binary(), "/usr/local/bin/");
}

fn start_without_a_key(rack: &Rack) {
    for (column, server) in rack.servers().into_iter().enumerate() {
        let [left, right] = [1 - column, column].map(|switch| rack.subnets[switch]);
        // The device's name is not the default, which removal must not take for granted.
        server.sh(&format!(
            "mkdir -p /etc/dpillar; cat >{CONFIG} <<END
fabric: {{ n: 2, k: 2 }}
identity: {{ column: {column}, row: '00' }}
interfaces: {{ left: {left}, right: {right} }}
host: {{ name: fabric0 }}
auth: {{ accept_unsigned: true }}
END"
        ));
        let addresses = server.sh("systemctl enable --now dpillar; ip address show fabric0");
        assert!(addresses.contains(&format!("10.77.0.{}/16", column + 1)));
    }
    rack.passes_traffic();
}

/// The README's steps. Docker's NICs have addresses, so they must be named.
fn start_with_init_and_join(rack: &Rack, scratch: &Path) {
    for server in rack.servers() {
        server.sh("ip route flush default");
    }
    rack.packaged.sh("umask 077; dpillar init --nics eth0,eth1");
    let key = scratch.join("fabric.key");
    std::fs::write(&key, rack.packaged.sh("cat /etc/dpillar/keys/fabric.key")).unwrap();
    rack.by_hand.copy_in(&key, "/root/");
    rack.by_hand
        .sh("dpillar join --key /root/fabric.key --nics eth1,eth0");
    for server in rack.servers() {
        server.wait_until("dpillar status --check ready && dpillar status --check healthy");
        server.wait_until("grep -c joined /var/lib/dpillar/members.json | grep -x 2");
        assert_eq!(property(server, "UnitFileState"), "enabled");
    }
    for server in rack.servers() {
        server.sh("systemctl disable --now dpillar; ip link delete dp0
            rm -r /etc/dpillar /var/lib/dpillar/members.json");
    }
}

fn is_confined(server: &Container) {
    // The threshold is in tenths.
    server.sh("systemd-analyze security --threshold=30 dpillar");
    let pid = property(server, "MainPID");
    assert_eq!(
        server.sh(&format!(
            "id -un $(grep ^Uid: /proc/{pid}/status | cut -f2)"
        )),
        "dpillar"
    );
    for set in ["CapEff", "CapBnd"] {
        assert_eq!(server.capabilities(&pid, set), NET_CAPABILITIES, "{set}");
    }
    // Nice -10, as the kernel counts it. A container may be unable to grant it.
    assert_eq!(property(server, "LimitNICE"), "30");
    assert_eq!(property(server, "Slice"), "-.slice");
    let status = server.json("dpillar status --json");
    assert_eq!(status["io"], "ring");
    assert_eq!(status["host"]["offloads"], true);
    let scrape = r"exec 3<>/dev/tcp/127.0.0.1/7477; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3";
    server.sh(&format!("bash -c \"{scrape}; grep ^process_resident <&3\""));

    let ask = |groups| format!("setpriv --reuid nobody --regid nogroup {groups} dpillar status");
    server.sh(&ask("--groups dpillar"));
    assert!(!server.succeeds(&ask("--clear-groups")));
}

fn reloads(server: &Container) {
    let daemon = property(server, "MainPID");
    let route = "routes: [{ prefix: 198.51.100.0/24, via: \"1:00\" }]";
    let routed = "ip route show dev fabric0 | grep 198.51.100.0/24";
    server.sh(&format!(
        "echo '{route}' >>{CONFIG}; systemctl reload dpillar"
    ));
    server.wait_until(routed);

    server.sh(&format!("echo 'ruoting: min' >>{CONFIG}"));
    assert!(!server.succeeds("systemctl reload dpillar"));
    wait_for_log(server, "did you mean");
    server.wait_until("dpillar status | grep ruoting");
    server.sh(&format!(
        "{routed}; sed -i /ruoting/d {CONFIG}; systemctl reload dpillar"
    ));
    server.wait_until("dpillar status --check healthy");
    assert_eq!(property(server, "MainPID"), daemon);
}

fn keeps_the_carrier_through_a_restart_only(rack: &Rack) {
    let server = &rack.packaged;
    let changes = || server.sh("cat /sys/class/net/fabric0/carrier_changes");
    let no_carrier = "grep -x 0 /sys/class/net/fabric0/carrier";
    let before = changes();
    for _ in 0..2 {
        server.sh("systemctl restart dpillar");
        assert_eq!(changes(), before);
    }
    eventually("an empty store", || {
        property(server, "NFileDescriptorStore") == "0"
    });
    server.sh("systemctl stop dpillar");
    server.wait_until(no_carrier);
    assert!(!server.succeeds("grep -s dpillar /proc/[0-9]*/comm"));

    // systemd tries such a start again and again, and would keep the stored queue all the while.
    let drop_in = "/run/systemd/system/dpillar.service.d";
    server.sh(&format!(
        r"systemctl start dpillar; mkdir {drop_in}
        printf '[Service]\nExecStart=\nExecStart=false\n' >{drop_in}/fail.conf
        systemctl daemon-reload"
    ));
    assert!(!server.succeeds("systemctl restart dpillar"));
    server.wait_until(no_carrier);
    server.sh(&format!(
        "systemctl stop dpillar; rm -r {drop_in}; systemctl daemon-reload; systemctl start dpillar"
    ));
    rack.passes_traffic();
}

/// The steps of docs/guide/deployment.md.
fn take_a_key_and_rotate_it(rack: &Rack, scratch: &Path) {
    let hand_out = |name: &str| {
        let key = scratch.join(name);
        ok(std::process::Command::new(dpillar_binary())
            .arg("keygen")
            .arg(&key));
        for server in rack.servers() {
            server.sh("install -dm700 /etc/dpillar/keys");
            server.copy_in(&key, "/etc/dpillar/keys/");
        }
    };
    let set = |auth: &str| format!("sed -i '/^auth/c auth: {{ {auth} }}' {CONFIG}");
    let roll = |auth: &str, verb: &str| {
        for server in rack.servers() {
            server.sh(&format!("{}; systemctl {verb} dpillar", set(auth)));
            rack.passes_traffic();
        }
    };
    hand_out("old.key");
    for server in rack.servers() {
        let keyed = set("key_files: [keys/old.key]");
        server.sh(&format!("{keyed}; systemctl restart dpillar"));
        assert_eq!(server.json("dpillar status --json")["authenticated"], true);
    }
    rack.passes_traffic();

    hand_out("new.key");
    let both = "key_files: [keys/old.key, keys/new.key]";
    rack.packaged.sh(&format!(
        "{}; systemctl kill --signal HUP dpillar",
        set(both)
    ));
    rack.packaged
        .wait_until("dpillar status | grep 'put the key there, and restart'");
    rack.packaged.sh("systemctl restart dpillar");
    roll(both, "restart");
    roll("key_files: [keys/new.key, keys/old.key]", "reload");
    roll("key_files: [keys/new.key]", "reload");
    for server in rack.servers() {
        server.wait_until("test $(journalctl -u dpillar | grep -c changed=auth.key_files) = 2");
        assert!(!server.succeeds("journalctl -u dpillar | grep 'was not checked'"));
        server.sh("rm /etc/dpillar/keys/old.key");
        assert_eq!(server.sh("stat -c '%U %a' /etc/dpillar/keys/*"), "root 600");
    }
}

fn restarts_when_a_worker_is_stuck(rack: &Rack) {
    let server = &rack.packaged;
    assert_eq!(property(server, "NRestarts"), "0");
    // strace holds that one thread at its next system call.
    server.sh(&format!(
        "worker=$(grep -lx worker-0 /proc/{}/task/*/comm | cut -d/ -f5)
        systemd-run --unit hold strace -o /dev/null -e inject=all:delay_enter=60s -p $worker",
        property(server, "MainPID")
    ));
    server.wait_until("dpillar status | grep stuck");
    wait_for_log(server, "Watchdog timeout");
    // A process cannot end while a tracer holds one of its threads.
    server.sh("systemctl kill --signal KILL hold || ! systemctl is-active hold");
    eventually("a restart", || property(server, "NRestarts") == "1");
    rack.passes_traffic();
}

/// The steps of docs/guide/data-path.md.
fn takes_the_kernel_path_only_with_the_drop_in(rack: &Rack) {
    let server = &rack.packaged;
    server.sh(&format!(
        "echo 'datapath: {{ kernel: tc }}' >>{CONFIG}; systemctl restart dpillar"
    ));
    rack.passes_traffic();
    assert_eq!(server.json("dpillar status --json")["kernel"], "off");
    wait_for_log(server, "the drop-in kernel-path.conf");

    // Debian's Docker can give a container these two only as part of CAP_SYS_ADMIN. The `field`
    // tests load the programs without that.
    server.sh(
        "install -Dm644 -t /etc/systemd/system/dpillar.service.d /usr/share/dpillar/kernel-path.conf
        sed -i 's/=CAP_BPF CAP_PERFMON$/=CAP_SYS_ADMIN/' /etc/systemd/system/dpillar.service.d/*
        systemctl daemon-reload; systemctl restart dpillar",
    );
    rack.passes_traffic();
    let status = server.json("dpillar status --json");
    assert_eq!(status["kernel"], "tc", "{status}");
    assert!(status["kernel_fallback"].is_null(), "{status}");
    // The programs' counters prove nothing here: where Docker filters its bridges, links do not
    // fold, and a host's own packets visit its daemon.
    let device = server.json("ip -d -j link show fabric0");
    assert_eq!(device[0]["linkinfo"]["info_kind"], "macvlan", "{device}");
    assert!(!server.succeeds("journalctl -u dpillar | grep 'without CAP_PERFMON'"));
    let held = server.capabilities(&property(server, "MainPID"), "CapPrm");
    assert_eq!(held, NET_CAPABILITIES);
}

fn upgrade(rack: &Rack, scratch: &Path) {
    let server = &rack.packaged;
    let state =
        format!("sha256sum {CONFIG} /etc/dpillar/keys/*; cat /sys/class/net/fabric0/ifindex");
    let (before, daemon) = (server.sh(&state), property(server, "MainPID"));
    install_package(server, scratch, 2);
    assert_eq!(server.sh(&state), before);
    assert_ne!(property(server, "MainPID"), daemon);
    assert_eq!(property(server, "UnitFileState"), "enabled");
    rack.passes_traffic();

    // A missing key, or a file that the new version refuses, leaves the old one running.
    let daemon = property(server, "MainPID");
    let refused = "dpkg --install /root/dpillar.deb 2>&1 | grep 'still running'";
    let key = "/etc/dpillar/keys/new.key";
    server.sh(&format!(
        "mv {key} /root; {refused}; mv /root/new.key {key}"
    ));
    server.sh(&format!(
        "cp {CONFIG} /root/keyed.yaml; sed -i /^auth/d {CONFIG}; {refused}
        cp /root/keyed.yaml {CONFIG}"
    ));
    server.sh(&format!("echo nonsense >>{CONFIG}; {refused}"));
    assert_eq!(property(server, "MainPID"), daemon);
}

fn remove(server: &Container) {
    let process = format!("/proc/{}", property(server, "MainPID"));
    // A killed daemon leaves the most behind.
    server.sh(
        "rm -r /etc/systemd/system/dpillar.service.d; ls /sys/class/net/fabric0-tap
        systemctl kill --signal KILL dpillar; systemctl stop dpillar; ls /sys/class/net/fabric0-tap",
    );
    server.sh("ip tuntap add other0 mode tun; dpkg --purge dpillar");
    let gone = [
        &process,
        "/sys/class/net/fabric0",
        "/sys/class/net/fabric0-tap",
        "/usr/bin/dpillar",
        "/run/dpillar",
    ];
    for path in gone {
        server.sh(&format!("test ! -e {path}"));
    }
    assert_eq!(
        server.sh("find /etc/systemd /lib/systemd -name 'dpillar*'"),
        ""
    );
    server.sh(&format!(
        "ls {CONFIG} /etc/dpillar/keys/new.key /sys/class/net/other0"
    ));
}

fn install_package(server: &Container, scratch: &Path, revision: u32) {
    let mut build = script("packaging/deb/build.sh");
    build.env("BINARY", dpillar_binary()).env("OUT", scratch);
    let package = ok(build.env("REVISION", revision.to_string()));
    server.copy_in(package, "/root/dpillar.deb");
    server.sh("dpkg --install /root/dpillar.deb");
    let version = server.sh("dpkg-query --show --showformat '${Version}' dpillar");
    assert!(version.ends_with(&format!("-{revision}")), "{version}");
}

/// It gets what systemd needs to build a sandbox, and strace to attach. It is not privileged, so it
/// cannot set the machine's kernel parameters or reach its devices.
pub fn create_with_systemd(container: &DockerObject, network: &DockerObject, image: &DockerObject) {
    ok(docker(&format!(
        "create --name {} --network {} --cgroupns private --tmpfs /run --tmpfs /tmp
        --cap-add SYS_ADMIN --cap-add NET_ADMIN --cap-add SYS_PTRACE
        --security-opt apparmor=unconfined --device /dev/net/tun --env container=docker
        --sysctl net.ipv6.conf.default.disable_ipv6=0 {} sh -c",
        container.name, network.name, image.name
    ))
    .arg(BOOT));
}

fn property(server: &Container, name: &str) -> String {
    server.sh(&format!("systemctl show --value --property {name} dpillar"))
}

#[track_caller]
fn wait_for_log(server: &Container, text: &str) {
    server.wait_until(&format!("journalctl --unit dpillar | grep -F '{text}'"));
}

impl Rack {
    fn boot(image: &DockerObject) -> Self {
        let (subnets, switches) = switches(2);
        let containers = [(); 2].map(|()| {
            let container = DockerObject::new("container");
            create_with_systemd(&container, &switches[0], image);
            ok(docker("network connect").args([&switches[1].name, &container.name]));
            ok(docker("start").arg(&container.name));
            container
        });
        let [packaged, by_hand] = [0, 1].map(|at| Container(containers[at].name.clone()));
        let rack = Self {
            packaged,
            by_hand,
            subnets,
            _containers: containers,
            _switches: switches,
        };
        for server in rack.servers() {
            server.wait_until("systemctl is-active basic.target");
        }
        rack
    }

    fn servers(&self) -> [&Container; 2] {
        [&self.packaged, &self.by_hand]
    }

    #[track_caller]
    fn passes_traffic(&self) {
        for server in self.servers() {
            server.wait_until(HEALTHY);
        }
        let ping = "ping -c 3 -i 0.01 -w 10 -s 4000";
        self.packaged
            .sh(&format!("{ping} 10.77.0.2; {ping} fd77::2"));
    }
}

impl Drop for Rack {
    fn drop(&mut self) {
        for server in self
            .servers()
            .into_iter()
            .filter(|_| std::thread::panicking())
        {
            let log = server
                .attempt("journalctl --lines 40; dpillar status")
                .stdout;
            eprintln!("{}", String::from_utf8_lossy(&log));
        }
    }
}
