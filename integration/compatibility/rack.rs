//! A lab that runs from the plan and the key that 991be48 stored.

use std::fs;

use dpillar_lab::Lab;
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_lab::wiring::CableSettings;
use dpillar_testing::{healthy, log, server, sh, wired};
use dpillar_topology::Server;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::binary::Binary;
use crate::stored;

/// Prefixes behind a server, so that the daemon has more routes to install than the fabric's own.
const ROUTES: &str = r#"routes:
  - { prefix: 192.0.2.0/24, via: "1:11" }
  - { prefix: "2001:db8::/32", via: "1:11" }
"#;

pub struct Rack {
    pub lab: Lab,
}

impl Rack {
    /// A healthy DPillar(4,2). `settings` are added to each configuration.
    pub fn start(binary: Binary, settings: &str) -> Self {
        let lab = wired(4, 2, CableSettings::default());
        let plan = stored::releases()[0].join("plan");
        fs::create_dir(lab.lab_directory.directory.join("keys")).unwrap();
        let key = "keys/fabric.key";
        fs::copy(plan.join(key), lab.lab_directory.directory.join(key)).unwrap();
        let hold =
            "ip route add local 192.0.2.0/24 dev lo; ip route add local 2001:db8::/32 dev lo";
        sh(&lab, server(&lab, "1:11"), hold);
        for server in lab.fabric.servers() {
            let name = lab.fabric.name(server).replace(':', "-");
            let planned = fs::read_to_string(plan.join(format!("servers/dp-{name}.yaml"))).unwrap();
            let socket = lab.file(server, "sock");
            let text = format!("{planned}control: {{ socket: {socket:?} }}\n{ROUTES}{settings}");
            fs::write(lab.file(server, "yaml"), text).unwrap();
            binary.start(&lab, server);
        }
        healthy(&lab);
        Self { lab }
    }

    /// Stops a daemon as systemd does, and waits until it has exited.
    pub fn stop(&self, server: Server) {
        let end = self.lab.stop(server, Signal::SIGTERM).unwrap();
        assert_eq!(end, DaemonProcess::Exited(0), "{}", log(&self.lab, server));
    }

    /// What `ip -json` lists on a server.
    pub fn ip(&self, server: Server, arguments: &str) -> Vec<Value> {
        let text = sh(&self.lab, server, &format!("ip -json {arguments}"));
        serde_json::from_str(&text).unwrap()
    }

    /// The addresses on `dp0`, such as `10.77.0.1/16`, in alphabetical order.
    pub fn addresses(&self, server: Server) -> Vec<String> {
        let device = &self.ip(server, "address show dev dp0")[0];
        let spell = |it: &Value| format!("{}/{}", it["local"].as_str().unwrap(), it["prefixlen"]);
        let listed = device["addr_info"].as_array().unwrap();
        let mut addresses: Vec<_> = listed.iter().map(spell).collect();
        addresses.sort();
        addresses
    }

    /// The unicast routes to `dp0` in every table, by what an operator's rules and scripts can
    /// depend on, in alphabetical order.
    pub fn routes(&self, server: Server) -> Vec<String> {
        let spell = |route: &Value| {
            let words = ["dst", "table", "protocol", "metric"].map(|name| match &route[name] {
                Value::String(text) => format!("{name} {text}"),
                other => format!("{name} {other}"),
            });
            words.join(" ")
        };
        let listed = self.ip(server, "-details route show table all type unicast dev dp0");
        let mut routes: Vec<_> = listed.iter().map(spell).collect();
        routes.sort();
        routes
    }
}
