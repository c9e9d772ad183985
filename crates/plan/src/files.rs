//! Which files a plan consists of.

use dpillar_config::rack::Host;
use dpillar_config::{KernelMode, NicSelector};
use dpillar_topology::Port;
use ipnet::Ipv4Net;

use crate::diagram::Diagram;
use crate::error::{Error, MAX_CONTAINERS};
use crate::lists;
use crate::paths::{DROP_IN, RACK_COPY};
use crate::plan::{Plan, PlanFile};
use crate::testbed::{GRAFANA, PROMETHEUS, Testbed};

/// Generates every file but the keys: of a testbed if there are `subnets`, and else of a rack.
pub fn generate(plan: &Plan, subnets: Option<Ipv4Net>) -> Result<Vec<PlanFile>, Error> {
    let mut files = subnets.map_or_else(|| rack(plan), |pool| testbed(plan, pool))?;
    let copy = |text| PlanFile::new(RACK_COPY, "what rack.yaml said, for the next plan", text);
    files.extend(plan.rack.text().map(copy));
    Ok(files)
}

fn rack(plan: &Plan) -> Result<Vec<PlanFile>, Error> {
    plan.check()?;
    let file = |server| Ok(plan.config_file(&plan.config(server)?));
    let mut files = Result::<Vec<_>, Error>::from_iter(plan.members.servers().map(file))?;
    files.extend([
        lists::cabling(plan),
        lists::parts(plan),
        lists::hosts(plan),
        lists::targets(&plan.members, |server| plan.scrape_target(server)),
        lists::inventory(plan),
        PlanFile {
            path: "rollout.yaml".into(),
            description: "its playbook, which installs, upgrades and grows the rack",
            text: include_str!("rollout.yaml").into(),
        },
    ]);
    files.extend(diagram(plan));
    if plan.kernel != KernelMode::Off {
        files.push(PlanFile {
            path: DROP_IN.into(),
            description: "for /etc/systemd/system/dpillar.service.d/ on each server",
            text: include_str!("../../../systemd/kernel-path.conf").into(),
        });
    }
    Ok(files)
}

/// Docker's networks take their subnets from `pool`.
fn testbed(plan: &Plan, pool: Ipv4Net) -> Result<Vec<PlanFile>, Error> {
    let fabric = plan.fabric();
    if plan.members.filled() > MAX_CONTAINERS {
        return Err(Error::TooManyContainers(fabric, plan.members.filled()));
    }
    plan.check()?;
    let testbed = Testbed::new(plan, pool.trunc())?;
    let file = |server| Ok(plan.config_file(&testbed.config(server)?));
    let mut files = Result::<Vec<_>, Error>::from_iter(plan.members.servers().map(file))?;
    files.extend([
        PlanFile {
            path: "compose.yaml".into(),
            description: "the testbed: run `docker compose up -d` beside it",
            text: testbed.to_string(),
        },
        lists::hosts(plan),
        lists::targets(&plan.members, |server| testbed.scrape_target(server)),
    ]);
    let mounted = PROMETHEUS.iter().chain(&GRAFANA);
    files.extend(mounted.map(|file| PlanFile::new(file.path, file.description, file.text)));
    // Docker names the NICs as it likes, so the picture can only say which side each is.
    let name_alone = |host: &Host| Host {
        name: host.name.clone(),
        nics: [None, None],
    };
    let drawn = Plan {
        hosts: plan.hosts.iter().map(name_alone).collect(),
        nics: Port::BOTH.map(|port| NicSelector::Name(port.to_string())),
        ..plan.clone()
    };
    files.push(lists::cabling(&drawn));
    files.extend(diagram(&drawn));
    Ok(files)
}

/// The wiring diagram, unless the fabric is too large to draw.
fn diagram(plan: &Plan) -> Option<PlanFile> {
    let text = Diagram::of_plan(plan).ok()?.to_string();
    Some(PlanFile::new("wiring.svg", "the wiring diagram", text))
}
