//! A fabric as a Compose project: a container for each server and a network for each switch.
//!
//! Prometheus scrapes over a separate management network, which is not one of the daemons' ports.
//! So it receives no fabric frame, and still sees a server that the fabric has cut off.
//!
//! This file lists the testbed's files. `networks.rs` assigns the subnets and addresses,
//! `monitoring.rs` has the files of Prometheus and Grafana, and `compose.rs` writes the Compose file.

mod compose;
mod monitoring;
mod networks;

use dpillar_config::{DEFAULT_METRICS_PORT, NicSelector};
use dpillar_topology::Port;
use ipnet::Ipv4Net;
use monitoring::{GRAFANA, PROMETHEUS};
use networks::Testbed;
pub use networks::{DEFAULT_SUBNETS, pool_of};

use crate::error::Error;
use crate::limits::MAX_CONTAINERS;
use crate::plan::{Plan, PlanFile};
use crate::{diagram, lists};

/// Generates every file of a testbed but its key. Docker's networks take their subnets from
/// `pool`.
pub fn files(plan: &Plan, pool: Ipv4Net) -> Result<Vec<PlanFile>, Error> {
    let fabric = plan.fabric();
    if plan.members.filled() > MAX_CONTAINERS {
        return Err(Error::TooManyContainers(fabric, plan.members.filled()));
    }
    plan.check()?;
    let testbed = Testbed::new(plan, pool.trunc())?;
    let configs = plan.members.servers().map(|server| testbed.config(server));
    let mut files: Vec<_> = configs.map(|config| plan.config_file(&config)).collect();
    let target = |server| {
        format!(
            "{}:{DEFAULT_METRICS_PORT}",
            testbed.management_address(server)
        )
    };
    files.extend([
        PlanFile {
            path: "compose.yaml".into(),
            description: "the testbed: run `docker compose up -d` beside it",
            text: testbed.to_string(),
        },
        lists::hosts(plan),
        lists::targets(&plan.members, target),
    ]);
    files.extend(PROMETHEUS.iter().chain(&GRAFANA).map(|file| PlanFile {
        path: file.path.into(),
        description: file.description,
        text: file.text.into(),
    }));
    // Docker names the NICs as it likes, so the picture can only say which side each is.
    let drawn = Plan {
        nics: Port::BOTH.map(|port| NicSelector::Name(port.to_string())),
        ..plan.clone()
    };
    files.push(lists::cabling(&drawn));
    files.extend(diagram::file(&drawn));
    Ok(files)
}
