//! The report that `plan` prints: the shape and the reason for it, what has changed, and the files.

use anyhow::Result;
use dpillar_analysis::graph::SinglePoint;
use dpillar_analysis::partial::FabricFigures;
use dpillar_plan::parts::Parts;
use dpillar_plan::{Plan, WrittenFile, WrittenPlan};
use dpillar_topology::{Fabric, Port, Server};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::cli::output;

/// The most items that the text shows of a list. The JSON and the files have all of them.
const MAX_LISTED: usize = 40;

pub fn print_json(written: &WrittenPlan) -> Result<()> {
    let (plan, figures) = (&written.plan, &written.figures);
    let fabric = plan.fabric();
    let earlier = written.earlier_members.as_ref();
    let difference = |these, others| parts_json(fabric, &Parts::difference(these, others));
    let points = figures.single_points.iter();
    let mut report = figures_json(figures);
    let more = json!({
        "ipv4": plan.addressing.ipv4_prefix(),
        "ipv6": plan.addressing.ipv6_prefix(),
        "files": Vec::from_iter(written.files.iter().map(|file| &file.path)),
        "removed": written.removed,
        "edited": written.edited,
        "set_aside": written.set_aside,
        "reason": written.shape.reason,
        "single_points": Vec::from_iter(points.map(|&point| single_point_name(fabric, point))),
        "next_without_single_points": figures.next_without_single_points(),
        "weighed": Vec::from_iter(written.shape.weighed.iter().map(figures_json)),
        "new": earlier.map(|earlier| difference(&plan.members, earlier)),
        "spare": earlier.map(|earlier| difference(earlier, &plan.members)),
    });
    if let (Value::Object(report), Value::Object(more)) = (&mut report, more) {
        report.extend(more);
    }
    output::json(&report)
}

pub fn print(written: &WrittenPlan) -> Result<()> {
    let (plan, figures) = (&written.plan, &written.figures);
    print_headline(plan, figures)?;
    print_figures(figures, written.shape.reason)?;
    print_candidates(plan, &written.shape.weighed)?;
    if let Some(earlier) = &written.earlier_members {
        print_parts(plan, "To add", &Parts::difference(&plan.members, earlier))?;
        print_parts(
            plan,
            "No longer needed",
            &Parts::difference(earlier, &plan.members),
        )?;
    }
    print_files(written)
}

fn print_headline(plan: &Plan, figures: &FabricFigures) -> Result<()> {
    let fabric = plan.fabric();
    let retired = match plan.members.absent().len() {
        0 => String::new(),
        count => format!(" ({} less {count} retired)", plan.members.filled()),
    };
    let switches = match figures.switches {
        1 => "switch",
        _ => "switches",
    };
    output::line(format!(
        "{}: {} servers{retired}, {} {switches} of {} ports, {} cables; addresses in {}",
        output::bold(fabric),
        plan.members.count(),
        figures.switches,
        fabric.n(),
        figures.cables,
        plan.addressing.prefixes().join(" and ")
    ))
}

/// Prints the `reason` for the shape, its path lengths, throughput, room to grow and weak points.
fn print_figures(figures: &FabricFigures, reason: Option<&str>) -> Result<()> {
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
    rows.push(if figures.members.is_all_filled() {
        "  growth\tnone without recabling: this shape is full".into()
    } else {
        let capacity = figures.members.fabric().server_count();
        format!("  growth\tto {capacity} servers without recabling")
    });
    rows.push(failures_row(figures));
    output::table("", rows)
}

/// Names the single points of failure, and the next number of servers that has none.
fn failures_row(figures: &FabricFigures) -> String {
    let points = &figures.single_points;
    if points.is_empty() {
        return "  failures\tno single point of failure".into();
    }
    let fabric = figures.members.fabric();
    let names = points.iter().map(|&point| single_point_name(fabric, point));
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
        let fabric = figures.members.fabric();
        format!(
            "{fabric}\t{}\t{}\t{}\t{:.2}\t{}\t{}\t{}",
            figures.switches,
            figures.cables,
            figures.max_hops(),
            figures.mean_flow_hops(),
            throughput(figures),
            fabric.server_count(),
            figures.single_points.len()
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
    if parts.servers.is_empty() {
        return Ok(());
    }
    let fabric = plan.fabric();
    let switches = parts.switches.iter().take(MAX_LISTED);
    let switches: Vec<_> = switches.map(|&switch| fabric.switch_name(switch)).collect();
    output::line(format!(
        "\n{heading}: {}, {}, and {}",
        output::count(parts.servers.len(), "server"),
        output::count(parts.cables.len(), "cable"),
        match parts.switches.len() {
            0 => "no switch".into(),
            1 => format!("the switch {}", switches[0]),
            2..=MAX_LISTED => format!("the switches {}", switches.join(", ")),
            count => format!("{count} switches"),
        }
    ))?;
    let row = |&(server, port): &(Server, Port)| {
        let (switch, seat) = fabric.cable(server, port);
        format!(
            "  {}\t{} ({port})\t{} port {}",
            fabric.name(server),
            plan.nics[port],
            fabric.switch_name(switch),
            fabric.port_number(switch, seat)
        )
    };
    let mut rows = Vec::from_iter(parts.cables.iter().take(MAX_LISTED).map(row));
    if parts.cables.len() > MAX_LISTED {
        rows.push("  ...".into());
    }
    output::table("", rows)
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

fn single_point_name(fabric: Fabric, point: SinglePoint) -> String {
    match point {
        SinglePoint::Switch(switch) => format!("switch {}", fabric.switch_name(switch)),
        SinglePoint::Server(server) => format!("server {}", fabric.name(server)),
        SinglePoint::Cable(server, port) => format!("cable {}/{port}", fabric.name(server)),
    }
}

fn figures_json(figures: &FabricFigures) -> Value {
    let fabric = figures.members.fabric();
    json!({
        "n": fabric.n(), "k": fabric.k(), "servers": figures.members.count(),
        "switches": figures.switches, "cables": figures.cables,
        "max_hops": figures.max_hops(), "mean_flow_hops": figures.mean_flow_hops(),
        "abt": figures.abt(), "abt_bound": figures.abt_bound(),
        "grows_to": fabric.server_count(), "single_point_count": figures.single_points.len(),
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
    json!({
        "servers": Vec::from_iter(parts.servers.iter().map(|&server| fabric.name(server))),
        "switches": Vec::from_iter(parts.switches.iter().map(|&switch| fabric.switch_name(switch))),
        "cables": Vec::from_iter(parts.cables.iter().map(cable)),
    })
}
