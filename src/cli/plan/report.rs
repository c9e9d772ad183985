//! The report that `plan` prints: the shape and the reason for it, what has changed, and the files.

use anyhow::Result;
use dpillar_analysis::graph::SinglePoint;
use dpillar_analysis::partial::FabricFigures;
use dpillar_plan::parts::{self, Parts};
use dpillar_plan::{Plan, WrittenFile, WrittenPlan};
use dpillar_topology::{Fabric, Membership, Port, Server};
use itertools::Itertools;
use serde_json::{Value, json};

use super::growth;
use crate::cli::output;

/// The most items that the text shows of a list. The JSON and the files have all of them.
const MAX_LISTED: usize = 40;

pub fn print_json(written: &WrittenPlan) -> Result<()> {
    let (plan, figures) = (&written.plan, &written.figures);
    let fabric = plan.fabric();
    let earlier = written.earlier_members.as_ref();
    let difference = |these, others| parts_json(fabric, &Parts::difference(these, others));
    let outgrown = earlier.map(|earlier| {
        let switches = parts::outgrown_switches(&plan.members, earlier).into_iter();
        Vec::from_iter(
            switches.map(|(it, ports)| json!({ "switch": fabric.switch_name(it), "ports": ports })),
        )
    });
    let mut report = figures_json(figures);
    let more = json!({
        "ipv4": plan.addressing.ipv4_prefix(),
        "ipv6": plan.addressing.ipv6_prefix(),
        "files": Vec::from_iter(written.files.iter().map(|file| &file.path)),
        "removed": written.removed,
        "edited": written.edited,
        "set_aside": written.set_aside,
        "reason": written.shape.reason,
        "single_points": single_points(figures),
        "next_without_single_points": figures.next_without_single_points(),
        "weighed": Vec::from_iter(written.shape.weighed.iter().map(figures_json)),
        "new": earlier.map(|earlier| difference(&plan.members, earlier)),
        "outgrown_switches": outgrown,
        "spare": earlier.map(|earlier| difference(earlier, &plan.members)),
    });
    if let (Value::Object(report), Value::Object(more)) = (&mut report, more) {
        report.extend(more);
    }
    output::json(&report)
}

pub fn print(written: &WrittenPlan) -> Result<()> {
    let plan = &written.plan;
    print_headline(plan)?;
    print_figures(written)?;
    print_candidates(plan, &written.shape.weighed)?;
    if let Some(earlier) = &written.earlier_members {
        print_parts(plan, "To add", &Parts::difference(&plan.members, earlier))?;
        print_outgrown(&plan.members, earlier)?;
        let spare = Parts::difference(earlier, &plan.members);
        let heading = match spare.servers.is_empty() && spare.cables.is_empty() {
            true => "To unplug, as a switch takes their place",
            false => "No longer needed",
        };
        print_parts(plan, heading, &spare)?;
    }
    print_files(written)
}

fn print_headline(plan: &Plan) -> Result<()> {
    let parts = Parts::of(&plan.members);
    let retired = match plan.members.absent().len() {
        0 => String::new(),
        count => format!(" ({} less {count} retired)", plan.members.filled()),
    };
    let ports = parts::switch_ports(&plan.members);
    let switches = match parts.switches.len() {
        0 => "no switch".into(),
        1 => format!("1 switch of {ports} ports"),
        count => format!("{count} switches of {ports} ports"),
    };
    let cables = [
        (parts.cables.len(), "cable"),
        (parts.direct_cables.len(), "direct cable"),
    ];
    let cables = cables.into_iter().filter(|&(count, _)| count > 0);
    output::line(format!(
        "{}: {} servers{retired}, {switches}, {}; addresses in {}",
        output::bold(plan.fabric()),
        parts.servers.len(),
        cables
            .map(|(count, noun)| output::count(count, noun))
            .join(", "),
        plan.addressing.prefixes().join(" and ")
    ))
}

/// Prints the reason for the shape, its path lengths, throughput, room to grow and weak points.
fn print_figures(written: &WrittenPlan) -> Result<()> {
    let (figures, reason) = (&written.figures, written.shape.reason);
    let mut rows = Vec::from_iter(reason.map(|reason| format!("  shape\t{reason}")));
    let sampled = match figures.link_flows {
        Some(_) => "",
        None => ", in a sample",
    };
    rows.push(format!(
        "  paths\tlongest {}, mean {:.2}{sampled}",
        output::count(figures.max_hops(), "hop"),
        figures.mean_flow_hops()
    ));
    rows.push(format!(
        "  throughput\t{} of a link's rate for each server, when all send to all",
        throughput(figures)
    ));
    let growth = growth::outlook(&written.plan, written.given_ports);
    let labels = std::iter::once("growth").chain(std::iter::repeat(""));
    rows.extend(
        labels
            .zip(growth)
            .map(|(label, line)| format!("  {label}\t{line}")),
    );
    rows.push(failures_row(figures));
    output::table("", rows)
}

/// Names the single points of failure, and the next number of servers that has none.
fn failures_row(figures: &FabricFigures) -> String {
    let names = single_points(figures);
    if names.is_empty() {
        return "  failures\tno single point of failure".into();
    }
    let hint = match figures.next_without_single_points() {
        None => String::new(),
        Some(count) if figures.members.absent().is_empty() => {
            format!("; {count} servers have none")
        }
        Some(count) => format!("; --servers {count} has none"),
    };
    format!(
        "  failures\t{}: {}{hint}",
        output::caution("single points of failure"),
        output::abridged(names, MAX_LISTED, ", ")
    )
}

/// Prints the table of the shapes that were compared, if there were several.
fn print_candidates(plan: &Plan, candidates: &[FabricFigures]) -> Result<()> {
    if candidates.len() < 2 {
        return Ok(());
    }
    let row = |figures: &FabricFigures| {
        let (fabric, parts) = (figures.members.fabric(), Parts::of(&figures.members));
        format!(
            "{fabric}\t{}\t{}\t{}\t{:.2}\t{}\t{}\t{}",
            parts.switches.len(),
            parts.cable_count(),
            figures.max_hops(),
            figures.mean_flow_hops(),
            throughput(figures),
            fabric.server_count(),
            single_points(figures).len()
        )
    };
    output::line("")?;
    if !plan.members.absent().is_empty() {
        output::line("With no server retired:")?;
    }
    let heading = "WEIGHED\tSWITCHES\tCABLES\tLONGEST\tMEAN\tTHROUGHPUT\tGROWS TO\tSINGLE POINTS";
    output::table(heading, candidates.iter().map(row))
}

/// Prints the parts to add or to remove, with both ends of each cable.
fn print_parts(plan: &Plan, heading: &str, parts: &Parts) -> Result<()> {
    let count = parts.cable_count();
    if parts.servers.is_empty() && count == 0 {
        return Ok(());
    }
    let fabric = plan.fabric();
    let names = parts.switches.iter().map(|&it| fabric.switch_name(it));
    let switches = match (
        parts.switches.len(),
        output::abridged(names, MAX_LISTED, ", "),
    ) {
        (0, _) => String::new(),
        (1, name) => format!("; the switch is {name}"),
        (_, names) => format!("; the switches are {names}"),
    };
    output::line(format!("\n{heading}: {parts}{switches}"))?;
    let end = |server, port| {
        let (name, host) = (fabric.name(server), plan.host_name(server));
        format!("{name}\t{host}\t{} ({port})", plan.nic(server, port))
    };
    let to_switch = |&(server, port): &(Server, Port)| {
        let (switch, seat) = fabric.cable(server, port);
        let (name, number) = (fabric.switch_name(switch), fabric.port_number(switch, seat));
        format!("  {}\tto {name} port {number}", end(server, port))
    };
    let direct = |&(from, to): &(Server, Server)| {
        format!("  {}\tto {}", end(from, Port::Right), end(to, Port::Left))
    };
    let rows = parts.cables.iter().map(to_switch);
    let rows = rows.chain(parts.direct_cables.iter().map(direct));
    let more = (count > MAX_LISTED).then(|| "  ...".into());
    output::table("", rows.take(MAX_LISTED).chain(more))
}

/// Names the switches that need more ports than the earlier plan asked for.
fn print_outgrown(members: &Membership, earlier: &Membership) -> Result<()> {
    let outgrown = parts::outgrown_switches(members, earlier);
    if outgrown.is_empty() {
        return Ok(());
    }
    let name = |(switch, ports)| format!("{} needs {ports}", members.fabric().switch_name(switch));
    output::line(format!(
        "\nMore ports than the {} of the earlier plan: {}",
        parts::switch_ports(earlier),
        output::abridged(outgrown.into_iter().map(name), MAX_LISTED, ", ")
    ))
}

fn print_files(written: &WrittenPlan) -> Result<()> {
    output::line("")?;
    let row = |file: &WrittenFile| {
        let path = written.out.join(&file.path);
        format!("  {}\t{}", path.display(), file.description)
    };
    output::table("", written.files.iter().map(row))?;
    if !written.edited.is_empty() {
        let names = written.edited.iter().map(|path| path.display());
        let names = output::abridged(names, MAX_LISTED, ", ");
        output::line(format!("your edits are in force in {names}"))?;
    }
    if written.removed > 0 {
        output::line(format!(
            "files of the earlier plan removed: {}",
            written.removed
        ))?;
    }
    Ok(())
}

/// Each server's share of the aggregate bottleneck throughput (ABT), as a fraction of a link's
/// rate.
fn throughput(figures: &FabricFigures) -> String {
    let servers = f64::from(figures.members.count());
    match figures.abt() {
        Some(abt) => format!("{:.2}", abt / servers),
        None => format!("at most {:.2}", figures.abt_bound() / servers),
    }
}

/// The names of the single points of failure. A direct cable counts once, by its right NIC.
fn single_points(figures: &FabricFigures) -> Vec<String> {
    let (members, fabric) = (&figures.members, figures.members.fabric());
    let name = |point: &SinglePoint| match *point {
        SinglePoint::Switch(switch) if parts::is_direct(members, fabric.switch_column(switch)) => {
            None
        }
        SinglePoint::Cable(server, Port::Left)
            if parts::peer(members, server, Port::Left).is_some() =>
        {
            None
        }
        SinglePoint::Switch(switch) => Some(format!("switch {}", fabric.switch_name(switch))),
        SinglePoint::Server(server) => Some(format!("server {}", fabric.name(server))),
        SinglePoint::Cable(server, port) => Some(format!("cable {}/{port}", fabric.name(server))),
    };
    figures.single_points.iter().filter_map(name).collect()
}

fn figures_json(figures: &FabricFigures) -> Value {
    let (fabric, parts) = (figures.members.fabric(), Parts::of(&figures.members));
    json!({
        "n": fabric.n(), "k": fabric.k(), "servers": figures.members.count(),
        "open": fabric.is_open(), "ring": parts.switches.is_empty(),
        "switches": parts.switches.len(), "switch_ports": parts::switch_ports(&figures.members),
        "cables": parts.cable_count(),
        "direct_cables": parts.direct_cables.len(),
        "max_hops": figures.max_hops(), "mean_flow_hops": figures.mean_flow_hops(),
        "abt": figures.abt(), "abt_bound": figures.abt_bound(),
        "grows_to": fabric.server_count(), "single_point_count": single_points(figures).len(),
    })
}

fn parts_json(fabric: Fabric, parts: &Parts) -> Value {
    let cable = |&(server, side): &(Server, Port)| {
        let (switch, seat) = fabric.cable(server, side);
        json!({
            "server": fabric.name(server), "side": side,
            "switch": fabric.switch_name(switch), "port": fabric.port_number(switch, seat),
        })
    };
    let direct = |&(from, to): &(Server, Server)| json!({ "right_of": fabric.name(from), "left_of": fabric.name(to) });
    json!({
        "direct_cables": Vec::from_iter(parts.direct_cables.iter().map(direct)),
        "servers": Vec::from_iter(parts.servers.iter().map(|&server| fabric.name(server))),
        "switches": Vec::from_iter(parts.switches.iter().map(|&switch| fabric.switch_name(switch))),
        "cables": Vec::from_iter(parts.cables.iter().map(cable)),
    })
}
