//! The files that list the whole fabric, for people and for their tools.

use serde_json::{Value, json};

use super::{File, NEW_CABLES, Plan};
use crate::config::Kernel;
use crate::topology::{Membership, Port, Server, port_number};

pub fn cabling(plan: &Plan) -> File {
    File {
        path: "cabling.csv".into(),
        about: "both ends of every cable",
        text: cable_list(plan, plan.members.cables()),
    }
}

pub fn new_cables(plan: &Plan, cables: &[(Server, Port)]) -> File {
    File {
        path: NEW_CABLES.into(),
        about: "the cables that the earlier plan lacks",
        text: cable_list(plan, cables.iter().copied()),
    }
}

fn cable_list(plan: &Plan, cables: impl Iterator<Item = (Server, Port)>) -> String {
    let fabric = plan.fabric();
    let cable = |(server, port): (Server, Port)| {
        let (switch, seat) = fabric.cable(server, port);
        [
            fabric.name(server),
            plan.nics[port.index()].to_string(),
            fabric.switch_name(switch),
            port_number(seat).to_string(),
            port.to_string(),
            plan.host(server),
        ]
    };
    let heading = ["server", "nic", "switch", "port", "side", "host"];
    csv(heading, cables.map(cable))
}

pub fn parts(plan: &Plan) -> File {
    let fabric = plan.fabric();
    let members = &plan.members;
    let switch = format!("Ethernet switch with {} ports or more", fabric.n());
    let parts = [
        ("server", members.count() as usize, "server with two NICs"),
        ("switch", members.switches().len(), &switch),
        ("cable", members.cables().count(), "from a NIC to a switch"),
    ];
    let rows = parts.map(|(part, count, about)| [part.into(), count.to_string(), about.into()]);
    File {
        path: "parts.csv".into(),
        about: "how many of each part",
        text: csv(["part", "count", "description"], rows),
    }
}

pub fn hosts(plan: &Plan) -> File {
    let mut text = format!("# The fabric addresses of {}.\n", plan.fabric());
    for server in plan.members.servers() {
        for address in plan.addressing.addresses(server) {
            text += &format!("{address}\t{}\n", plan.host(server));
        }
    }
    File {
        path: "hosts".into(),
        about: "lines for /etc/hosts",
        text,
    }
}

pub fn targets(members: &Membership, target: impl Fn(Server) -> String) -> File {
    File {
        path: "targets.json".into(),
        about: "Prometheus targets, for file_sd_configs",
        text: target_list(members, target),
    }
}

/// A file for Prometheus's `file_sd_configs`, given where each server's metrics are.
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

/// Values are written as JSON: Ansible reads YAML 1.1, where a bare `1:10` is the number 70.
pub fn inventory(plan: &Plan) -> File {
    let fabric = plan.fabric();
    let mut text = format!("# The Ansible inventory of {fabric}.\ndpillar:\n");
    if plan.keyed || plan.kernel != Kernel::Off {
        text += "  vars:\n";
    }
    if plan.keyed {
        text += &format!("    dpillar_key: {}\n", beside(super::KEY_FILE));
    }
    if plan.kernel != Kernel::Off {
        text += &format!("    dpillar_drop_in: {}\n", beside(super::DROP_IN));
    }
    text += "  children:\n";
    let mut previous_column = None;
    for server in plan.members.servers() {
        let column = fabric.column(server);
        if previous_column.replace(column) != Some(column) {
            text += &format!("    dpillar_column_{column}:\n      hosts:\n");
        }
        text += &format!("        {}:\n", plan.host(server));
        for (name, value) in variables(plan, server).filter(|(_, value)| !value.is_null()) {
            text += &format!("          {name}: {value}\n");
        }
    }
    File {
        path: "inventory.yaml".into(),
        about: "an Ansible inventory",
        text,
    }
}

fn variables(plan: &Plan, server: Server) -> impl Iterator<Item = (&'static str, Value)> {
    let fabric = plan.fabric();
    [
        ("ansible_host", json!(plan.management_name(server))),
        ("dpillar_server", json!(fabric.name(server))),
        ("dpillar_column", json!(fabric.column(server))),
        ("dpillar_row", json!(fabric.row_name(server))),
        ("dpillar_ipv4", json!(plan.addressing.ipv4(server))),
        ("dpillar_ipv6", json!(plan.addressing.ipv6(server))),
        ("dpillar_config", beside(&plan.config_path(server))),
    ]
    .into_iter()
}

/// A file of the plan, wherever its directory has been moved.
fn beside(path: &str) -> Value {
    format!("{{{{ inventory_dir }}}}/{path}").into()
}

fn csv<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    const SOUND: &str = "rows of text, all of one length, can be written to memory";
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in std::iter::once(heading.map(String::from)).chain(rows) {
        writer.write_record(row).expect(SOUND);
    }
    String::from_utf8(writer.into_inner().expect(SOUND)).expect(SOUND)
}
