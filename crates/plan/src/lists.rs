//! The files that list the whole fabric: the cabling list and parts count (CSV), the hosts file,
//! the Prometheus targets and the Ansible inventory.

use dpillar_config::KernelMode;
use dpillar_topology::{Membership, Port, Server};
use serde_json::{Value, json};

use crate::parts::{self, Parts};
use crate::paths::{DROP_IN, KEY_FILE, NEW_CABLES};
use crate::plan::{Plan, PlanFile};

pub fn cabling(plan: &Plan) -> PlanFile {
    let text = cable_list(plan, plan.members.cables());
    PlanFile::new("cabling.csv", "both ends of every cable", text)
}

pub fn new_cables(plan: &Plan, cables: &[(Server, Port)]) -> PlanFile {
    let text = cable_list(plan, cables.iter().copied());
    PlanFile::new(NEW_CABLES, "the cables that the earlier plan lacks", text)
}

/// A CSV file with a row for each of these NICs. A direct cable thus has a row for each end. It
/// keeps the name of the switch that it stands for, and three more columns give its other end.
fn cable_list(plan: &Plan, nics: impl Iterator<Item = (Server, Port)>) -> String {
    let fabric = plan.fabric();
    let mut heading = vec!["server", "nic", "switch", "port", "side", "host"];
    if parts::has_direct_cables(&plan.members) {
        heading.extend(["direct_to_server", "direct_to_nic", "direct_to_host"]);
    }
    let row = |(server, port): (Server, Port)| {
        let (switch, seat) = fabric.cable(server, port);
        let mut row = vec![
            fabric.name(server),
            plan.nic(server, port).to_string(),
            fabric.switch_name(switch),
            fabric.port_number(switch, seat).to_string(),
            port.to_string(),
            plan.host_name(server),
        ];
        if let Some(peer) = parts::peer(&plan.members, server, port) {
            let nic = plan.nic(peer, port.other()).to_string();
            row.extend([fabric.name(peer), nic, plan.host_name(peer)]);
        }
        row.resize(heading.len(), String::new());
        row
    };
    csv(&heading, nics.map(row))
}

pub fn parts(plan: &Plan) -> PlanFile {
    let all = Parts::of(&plan.members);
    let ports = parts::switch_ports(&plan.members);
    let switch = format!("Ethernet switch with {ports} ports or more");
    let parts = [
        ("server", all.servers.len(), "server with two NICs"),
        ("switch", all.switches.len(), &switch),
        ("cable", all.cables.len(), "from a NIC to a switch"),
        (
            "direct cable",
            all.direct_cables.len(),
            "from a NIC to another server's NIC",
        ),
    ];
    let needed = parts.into_iter().filter(|&(_, count, _)| count > 0);
    let rows = needed
        .map(|(part, count, description)| vec![part.into(), count.to_string(), description.into()]);
    let text = csv(&["part", "count", "description"], rows);
    PlanFile::new("parts.csv", "how many of each part", text)
}

pub fn hosts(plan: &Plan) -> PlanFile {
    let mut text = format!("# The fabric addresses of {}.\n", plan.fabric());
    for server in plan.members.servers() {
        for address in plan.addressing.addresses(server) {
            text += &format!("{address}\t{}\n", plan.host_name(server));
        }
    }
    PlanFile::new("hosts", "lines for /etc/hosts", text)
}

pub fn targets(members: &Membership, target: impl Fn(Server) -> String) -> PlanFile {
    let description = "Prometheus targets, for file_sd_configs";
    PlanFile::new("targets.json", description, target_list(members, target))
}

/// The text of a file for Prometheus's `file_sd_configs`. `target` gives the address at which a
/// server is scraped.
pub fn target_list(members: &Membership, target: impl Fn(Server) -> String) -> String {
    let fabric = members.fabric();
    let group = |server| {
        let labels = json!({
            "server": fabric.name(server),
            "column": fabric.column(server).to_string(),
            "row": fabric.row_name(server),
        });
        let group = json!({ "targets": [target(server)], "labels": labels });
        format!("  {group}")
    };
    let groups: Vec<_> = members.servers().map(group).collect();
    format!("[\n{}\n]\n", groups.join(",\n"))
}

/// The Ansible inventory, with a group for each column. Values are written as JSON, because Ansible
/// reads YAML 1.1, where a bare `1:10` is the number 70.
pub fn inventory(plan: &Plan) -> PlanFile {
    let fabric = plan.fabric();
    let mut text = format!("# The Ansible inventory of {fabric}.\ndpillar:\n");
    let keys = plan.keys();
    if !keys.is_empty() || plan.kernel != KernelMode::Off {
        text += "  vars:\n";
    }
    if keys == [KEY_FILE] {
        text += &format!("    dpillar_key: {}\n", inventory_path(KEY_FILE));
    } else if !keys.is_empty() {
        let paths = Value::from_iter(keys.iter().map(|key| inventory_path(key)));
        text += &format!("    dpillar_keys: {paths}\n");
    }
    if plan.kernel != KernelMode::Off {
        text += &format!("    dpillar_drop_in: {}\n", inventory_path(DROP_IN));
    }
    text += "  children:\n";
    let mut previous_column = None;
    for server in plan.members.servers() {
        let column = fabric.column(server);
        if previous_column.replace(column) != Some(column) {
            text += &format!("    dpillar_column_{column}:\n      hosts:\n");
        }
        text += &format!("        {}:\n", plan.host_name(server));
        let variables = host_variables(plan, server).into_iter();
        for (name, value) in variables.filter(|(_, value)| !value.is_null()) {
            text += &format!("          {name}: {value}\n");
        }
    }
    PlanFile::new("inventory.yaml", "an Ansible inventory", text)
}

/// A server's variables in the inventory. Those that do not apply are null.
fn host_variables(plan: &Plan, server: Server) -> [(&'static str, Value); 7] {
    let fabric = plan.fabric();
    [
        ("ansible_host", json!(plan.management_name(server))),
        ("dpillar_server", json!(fabric.name(server))),
        ("dpillar_column", json!(fabric.column(server))),
        ("dpillar_row", json!(fabric.row_name(server))),
        ("dpillar_ipv4", json!(plan.addressing.ipv4(server))),
        ("dpillar_ipv6", json!(plan.addressing.ipv6(server))),
        ("dpillar_config", inventory_path(&plan.config_path(server))),
    ]
}

/// The path of one of the plan's files, as an Ansible template that still works if the directory is
/// moved.
fn inventory_path(path: &str) -> Value {
    format!("{{{{ inventory_dir }}}}/{path}").into()
}

fn csv(heading: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    const INFALLIBLE: &str = "rows of text, all of one length, can be written to memory";
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(heading).expect(INFALLIBLE);
    for row in rows {
        writer.write_record(row).expect(INFALLIBLE);
    }
    String::from_utf8(writer.into_inner().expect(INFALLIBLE)).expect(INFALLIBLE)
}
