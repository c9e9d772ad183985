//! Which files a plan consists of.

use dpillar_config::KernelMode;
use ipnet::Ipv4Net;

use crate::error::Error;
use crate::paths::DROP_IN;
use crate::plan::{Plan, PlanFile};
use crate::{diagram, lists, testbed};

/// Generates every file but the key: of a testbed if there are `subnets`, and else of a rack.
pub fn generate(plan: &Plan, subnets: Option<Ipv4Net>) -> Result<Vec<PlanFile>, Error> {
    subnets.map_or_else(|| rack(plan), |pool| testbed::files(plan, pool))
}

fn rack(plan: &Plan) -> Result<Vec<PlanFile>, Error> {
    plan.check()?;
    let servers = plan.members.servers();
    let mut files: Vec<_> = servers
        .map(|server| plan.config_file(&plan.config(server)))
        .collect();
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
    files.extend(diagram::file(plan));
    if plan.kernel != KernelMode::Off {
        files.push(PlanFile {
            path: DROP_IN.into(),
            description: "for /etc/systemd/system/dpillar.service.d/ on each server",
            text: include_str!("../../../systemd/kernel-path.conf").into(),
        });
    }
    Ok(files)
}
