//! What `plan` says: the shape and the reasons for it, what has changed, and the files.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use crate::analysis::graph::SinglePoint;
use crate::analysis::partial::Figures;
use crate::cli::output;
use crate::plan::Plan;
use crate::plan::change::Parts;
use crate::topology::{Fabric, Membership, Port, Server, port_number};

/// A longer list is cut short. The JSON and the files have all of it.
const LISTED: usize = 40;

pub struct Report<'a> {
    pub plan: &'a Plan,
    pub figures: &'a Figures,
    /// Why it has this shape, unless that was given.
    pub reason: Option<&'static str>,
    pub weighed: &'a [Figures],
    /// The servers of the plan that this one replaces, if it had the same shape.
    pub earlier: Option<&'a Membership>,
    pub out: &'a Path,
    /// Each file with its purpose.
    pub written: &'a [(String, &'a str)],
    pub removed: usize,
}

impl Report<'_> {
    pub fn print_json(&self) -> Result<()> {
        let (plan, fabric) = (self.plan, self.plan.fabric());
        let mut report = figures_json(self.figures);
        let points = self.figures.single_points.iter();
        let files: Vec<_> = self.written.iter().map(|(path, _)| path).collect();
        let change = |these: Option<&Membership>, others: Option<&Membership>| {
            Some(parts_json(fabric, &Parts::beyond(these?, others?)))
        };
        let more = json!({
            "ipv4": plan.addressing.ipv4_prefix(), "ipv6": plan.addressing.ipv6_prefix(),
            "files": files, "removed": self.removed, "reason": self.reason,
            "single_points": points.map(|&it| name(fabric, it)).collect::<Vec<_>>(),
            "next_without_single_points": self.figures.next_without_single_points(),
            "weighed": self.weighed.iter().map(figures_json).collect::<Vec<_>>(),
            "new": change(Some(&plan.members), self.earlier),
            "spare": change(self.earlier, Some(&plan.members)),
        });
        if let (Value::Object(report), Value::Object(more)) = (&mut report, more) {
            report.extend(more);
        }
        output::json(&report)
    }

    pub fn print(&self) -> Result<()> {
        let (plan, figures, fabric) = (self.plan, self.figures, self.plan.fabric());
        let prefixes: Vec<_> = plan.addressing.prefixes().map(|p| p.to_string()).collect();
        let retired = match plan.members.absent().len() {
            0 => String::new(),
            count => format!(" ({} less {count} retired)", plan.members.filled()),
        };
        output::line(format!(
            "{}: {} servers{retired}, {} {} of {} ports, {} cables; addresses in {}",
            output::bold(fabric),
            plan.members.count(),
            figures.switches,
            if figures.switches == 1 {
                "switch"
            } else {
                "switches"
            },
            fabric.n(),
            figures.cables,
            prefixes.join(" and ")
        ))?;
        self.print_figures()?;
        self.print_weighed()?;
        if let Some(earlier) = self.earlier {
            self.print_parts("To add", &Parts::beyond(&plan.members, earlier))?;
            self.print_parts("No longer needed", &Parts::beyond(earlier, &plan.members))?;
        }
        output::line("")?;
        let row = |(path, about): &(String, &str)| {
            format!("  {}\t{about}", self.out.join(path).display())
        };
        output::table("", self.written.iter().map(row))?;
        if self.removed > 0 {
            output::line(format!(
                "files of the earlier plan removed: {}",
                self.removed
            ))?;
        }
        Ok(())
    }

    fn print_figures(&self) -> Result<()> {
        let (figures, fabric) = (self.figures, self.plan.fabric());
        let sampled = figures.link_flows.map_or(", in a sample", |_| "");
        let mut rows = Vec::from_iter(self.reason.map(|reason| format!("  shape\t{reason}")));
        rows.push(format!(
            "  paths\tlongest {}, mean {:.2}{sampled}",
            output::count(figures.max_hops(), "hop"),
            figures.mean_flow_hops()
        ));
        rows.push(format!(
            "  throughput\t{} of a link's rate for each server, when all send to all",
            throughput(figures)
        ));
        rows.push(match figures.members.is_all_filled() {
            true => "  growth\tnone without recabling: this shape is full".into(),
            false => format!(
                "  growth\tto {} servers without recabling",
                fabric.server_count()
            ),
        });
        let points = figures.single_points.iter().take(LISTED);
        let points: Vec<_> = points.map(|&it| name(fabric, it)).collect();
        let more = if figures.single_points.len() > LISTED {
            ", ..."
        } else {
            ""
        };
        let cure = figures.next_without_single_points();
        let cure = cure.map_or(String::new(), |it| match figures.members.absent() {
            [] => format!("; {it} servers have none"),
            _ => format!("; --servers {it} has none"),
        });
        rows.push(match points.is_empty() {
            true => "  failures\tno single point of failure".into(),
            false => format!(
                "  failures\t{}: {}{more}{cure}",
                output::wary("single points of failure"),
                points.join(", ")
            ),
        });
        output::table("", rows)
    }

    fn print_weighed(&self) -> Result<()> {
        if self.weighed.len() < 2 {
            return Ok(());
        }
        let row = |it: &Figures| {
            let fabric = it.members.fabric();
            format!(
                "{fabric}\t{}\t{}\t{}\t{:.2}\t{}\t{}\t{}",
                it.switches,
                it.cables,
                it.max_hops(),
                it.mean_flow_hops(),
                throughput(it),
                fabric.server_count(),
                it.single_points.len()
            )
        };
        output::line("")?;
        if !self.plan.members.absent().is_empty() {
            output::line("With no server retired:")?;
        }
        let heading =
            "WEIGHED\tSWITCHES\tCABLES\tLONGEST\tMEAN\tTHROUGHPUT\tGROWS TO\tSINGLE POINTS";
        output::table(heading, self.weighed.iter().map(row))
    }

    fn print_parts(&self, heading: &str, parts: &Parts) -> Result<()> {
        if parts.servers.is_empty() {
            return Ok(());
        }
        let fabric = self.plan.fabric();
        let switches = parts.switches.iter().take(LISTED);
        let switches: Vec<_> = switches.map(|&it| fabric.switch_name(it)).collect();
        output::line(format!(
            "\n{heading}: {}, {}, and {}",
            output::count(parts.servers.len(), "server"),
            output::count(parts.cables.len(), "cable"),
            match parts.switches.len() {
                0 => "no switch".into(),
                1 => format!("the switch {}", switches[0]),
                2..=LISTED => format!("the switches {}", switches.join(", ")),
                count => format!("{count} switches"),
            }
        ))?;
        let row = |&(server, port): &(Server, Port)| {
            let (switch, seat) = fabric.cable(server, port);
            let (server, switch) = (fabric.name(server), fabric.switch_name(switch));
            let nic = &self.plan.nics[port.index()];
            format!(
                "  {server}\t{nic} ({port})\t{switch} port {}",
                port_number(seat)
            )
        };
        let more = (parts.cables.len() > LISTED).then(|| "  ...".into());
        output::table("", parts.cables.iter().take(LISTED).map(row).chain(more))
    }
}

/// For each server, in link rates.
fn throughput(figures: &Figures) -> String {
    let servers = f64::from(figures.members.count());
    match figures.abt() {
        Some(abt) => format!("{:.2}", abt / servers),
        None => format!("at most {:.2}", figures.abt_bound() / servers),
    }
}

fn name(fabric: Fabric, point: SinglePoint) -> String {
    match point {
        SinglePoint::Switch(switch) => format!("switch {}", fabric.switch_name(switch)),
        SinglePoint::Server(server) => format!("server {}", fabric.name(server)),
        SinglePoint::Cable(server, port) => format!("cable {}/{port}", fabric.name(server)),
    }
}

fn figures_json(figures: &Figures) -> Value {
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
            "switch": fabric.switch_name(switch), "port": port_number(seat),
        })
    };
    json!({
        "servers": Vec::from_iter(parts.servers.iter().map(|&it| fabric.name(it))),
        "switches": Vec::from_iter(parts.switches.iter().map(|&it| fabric.switch_name(it))),
        "cables": Vec::from_iter(parts.cables.iter().map(cable)),
    })
}
