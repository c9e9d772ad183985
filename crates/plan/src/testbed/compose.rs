//! Writes the Compose file, in the part of the format that Compose 1.29 and 2 share.
//!
//! Every name in it has been checked to be a host name, so none needs quoting or escaping.

use std::fmt::{self, Display, Formatter};

use dpillar_config::{DEFAULT_PATH, KernelMode};
use dpillar_topology::{Port, Server, Switch, plain_name};

use super::monitoring::{GRAFANA, MountedFile, PROMETHEUS};
use super::{GRAFANA_HOST, PROMETHEUS_HOST, Testbed};
use crate::paths::mounted_key;

const SERVER_TEMPLATE: &str = r#"x-server: &server
  image: ${DPILLAR_IMAGE:-dpillar}
  devices: ["/dev/net/tun:/dev/net/tun"]
  security_opt: ["no-new-privileges:true"]
  read_only: true
  tmpfs: [/run/dpillar]
  cap_drop: [ALL]
"#;

const IPV6: &str = r#"  sysctls:
    - net.ipv6.conf.all.disable_ipv6=0
    - net.ipv6.conf.default.disable_ipv6=0
"#;

const PROMETHEUS_SERVICE: &str = r#"
  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
"#;

const GRAFANA_SERVICE: &str = r#"
  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    profiles: [grafana]
    depends_on: [prometheus]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dpillar.json
"#;

impl Display for Testbed<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let members = &self.plan.members;
        writeln!(f, "# {members}, as written by `dpillar plan --compose`.\n")?;
        self.server_template(f)?;
        write!(f, "\nservices:")?;
        for server in members.servers() {
            self.server(f, server)?;
        }
        self.monitoring_service(f, PROMETHEUS_SERVICE, PROMETHEUS_HOST, &PROMETHEUS)?;
        mount(f, "targets.json", "/etc/prometheus/targets.json")?;
        self.monitoring_service(f, GRAFANA_SERVICE, GRAFANA_HOST, &GRAFANA)?;

        writeln!(f, "\nnetworks:")?;
        writeln!(f, "  # Docker publishes no port of an internal network.")?;
        writeln!(f, "  published: {{}}")?;
        let switches = members.switches().into_iter();
        let switches = switches.map(|switch| (self.network(switch), self.subnet(switch)));
        for (name, subnet) in
            std::iter::once(("management".into(), self.management)).chain(switches)
        {
            writeln!(f, "  {name}:\n    internal: true")?;
            writeln!(f, "    ipam: {{ config: [{{ subnet: {subnet} }}] }}")?;
        }
        Ok(())
    }
}

impl Testbed<'_> {
    /// Writes the YAML anchor `server`, with the settings that every server's service shares.
    fn server_template(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let addressing = self.plan.addressing;
        f.write_str(SERVER_TEMPLATE)?;
        match self.plan.kernel {
            KernelMode::Off => writeln!(f, "  cap_add: [NET_RAW, NET_ADMIN]")?,
            _ => {
                writeln!(f, "  # An old Docker knows the last two only as SYS_ADMIN.")?;
                writeln!(f, "  cap_add: [NET_RAW, NET_ADMIN, BPF, PERFMON]")?;
            }
        }
        if addressing.ipv6_prefix().is_some() {
            f.write_str(IPV6)?;
        }
        writeln!(f, "  # Docker's own DNS would lead round the fabric.")?;
        writeln!(f, "  extra_hosts:")?;
        for server in self.plan.members.servers() {
            // Compose 1.29 keeps one address for a name.
            if let Some(address) = addressing.addresses(server).next() {
                writeln!(f, "    - \"{}:{address}\"", self.plan.host_name(server))?;
            }
        }
        Ok(())
    }

    fn server(&self, f: &mut Formatter<'_>, server: Server) -> fmt::Result {
        let host = self.plan.host_name(server);
        let address = self.management_address(server);
        writeln!(f, "\n  {host}:\n    <<: *server\n    hostname: {host}")?;
        writeln!(f, "    networks:")?;
        let is_used = |&port: &Port| self.plan.members.needs_cable(server, port);
        for port in Port::BOTH.into_iter().filter(is_used) {
            let switch = self.plan.fabric().cable(server, port).0;
            writeln!(f, "      {}: {{}} # {port}", self.network(switch))?;
        }
        writeln!(f, "      management: {{ ipv4_address: {address} }}")?;
        writeln!(f, "    volumes:")?;
        mount(f, &self.plan.config_path(server), DEFAULT_PATH)?;
        for key in self.plan.keys() {
            mount(f, &mounted_key(&key), &format!("/etc/dpillar/{key}"))?;
        }
        Ok(())
    }

    /// Writes the service of Prometheus or Grafana, with host `number` on the management network.
    /// Its volumes come last, so that the caller can add more.
    fn monitoring_service(
        &self,
        f: &mut Formatter<'_>,
        service: &str,
        number: u32,
        files: &[MountedFile],
    ) -> fmt::Result {
        let address = self.nth_management_address(number);
        writeln!(f, "{service}    networks:\n      published: {{}}")?;
        writeln!(f, "      management: {{ ipv4_address: {address} }}")?;
        writeln!(f, "    volumes:")?;
        files
            .iter()
            .try_for_each(|file| mount(f, file.path, file.container_path))
    }

    /// The name of a switch's Docker network, such as `sw0-01`.
    fn network(&self, switch: Switch) -> String {
        plain_name(&self.plan.fabric().switch_name(switch))
    }
}

/// Writes a read-only bind mount. The option `z` lets containers read it on a host with SELinux.
fn mount(f: &mut Formatter<'_>, path: &str, container_path: &str) -> fmt::Result {
    writeln!(f, "      - ./{path}:{container_path}:ro,z")
}
