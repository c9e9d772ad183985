//! The gauges of one scrape, made from the snapshot that `dpillar status` shows.

use std::collections::BTreeSet;

use dpillar_config::KernelMode;
use dpillar_diagnostics::{CableUse, Diagnosis, FaultKind, LinkFolding, Neighbor, RouteStatus};
use dpillar_forwarding::RouteRejection;
use dpillar_protocol::LinkState;
use dpillar_topology::Port;

use super::scrape::Scrape;
use super::status::{PortStatus, Status};

pub fn add(scrape: &mut Scrape, status: &Status, neighbors: &[Neighbor], diagnosis: &Diagnosis) {
    add_identity(scrape, status);
    add_keys(scrape, status);
    add_health(scrape, status);
    add_ports(scrape, &status.ports);
    add_cables(scrape, &status.ports);
    add_sources(scrape, &status.ports);
    add_neighbors(scrape, neighbors);
    add_routes(scrape, &status.routes);

    let help = "Causes of failure in the whole fabric, as this server knows them.";
    let mut faults = scrape.gauge("dpillar_faults", help);
    for kind in FaultKind::ALL {
        let alike = diagnosis.faults.iter().filter(|fault| fault.kind == kind);
        faults.set(&[("kind", kind.label())], alike.count() as f64);
    }
}

/// Adds what this daemon is, and the size of its fabric.
fn add_identity(scrape: &mut Scrape, status: &Status) {
    let n = status.n.to_string();
    let about = [
        ("identity", status.server.as_str()),
        ("n", if status.open { "any" } else { &n }),
        ("k", &status.k.to_string()),
        ("routing", &status.routing),
        ("io", &status.io),
        ("version", &status.version),
    ];
    let mut info = scrape.gauge("dpillar_info", "What this daemon is.");
    info.set(&about, 1.0);

    let help = "1 for the mode of the kernel path that is in force.";
    let mut modes = scrape.gauge("dpillar_kernel_mode", help);
    for mode in KernelMode::ALL {
        modes.set(&[("mode", mode.as_str())], (mode == status.kernel).into());
    }

    let help = "Servers in the fabric: as agreed with the others, and by this server's file.";
    let mut sizes = scrape.gauge("dpillar_servers", help);
    sizes.set(&[("source", "in_force")], status.servers.into());
    sizes.set(
        &[("source", "configured")],
        status.servers_configured.into(),
    );
}

fn add_keys(scrape: &mut Scrape, status: &Status) {
    let help = "The identifier of the key that signs this server's control frames.";
    let mut signing = scrape.gauge("dpillar_signing_key_info", help);
    if let Some(key) = &status.signing_key {
        signing.set(&[("key", key)], 1.0);
    }

    let help = "The identifier of each key whose signatures this server accepts.";
    let mut accepted = scrape.gauge("dpillar_accepted_key_info", help);
    // Two files may hold one key, and a series must not be repeated.
    for key in BTreeSet::from_iter(&status.accepted_keys) {
        accepted.set(&[("key", key)], 1.0);
    }
}

/// Adds the server's flags and counts that have no labels.
fn add_health(scrape: &mut Scrape, status: &Status) {
    let mut add = |name, help, value: usize| scrape.gauge(name, help).set(&[], value as f64);
    add(
        "dpillar_servers_disagree",
        "Whether servers have differed for some seconds on which of them exist.",
        status.disagreement.into(),
    );
    add(
        "dpillar_kernel_fallback",
        "Whether the host refuses the mode that datapath.kernel asks for.",
        status.kernel_fallback.is_some().into(),
    );
    add(
        "dpillar_problems",
        "Problems that `dpillar status` names on this server.",
        status.problems.len(),
    );
    add(
        "dpillar_hidden_servers",
        "Servers that this host's own routes or rules keep programs from reaching.",
        status.host.hidden_servers,
    );
    add(
        "dpillar_netlink_stalled",
        "Whether the kernel has not answered about the host's devices for some seconds.",
        status.netlink_stalled.into(),
    );
    add(
        "dpillar_unreachable_servers",
        "Servers that no path leads to from this one.",
        status.unreachable,
    );
    add(
        "dpillar_fault_records",
        "Records in the fault map: none once all has been well for ten seconds.",
        status.fault_records,
    );
    add(
        "dpillar_drained",
        "Whether transit traffic is asked to avoid this server.",
        status.drained.into(),
    );
    add(
        "dpillar_authenticated",
        "Whether control frames must be signed.",
        status.authenticated.into(),
    );
    add(
        "dpillar_reload_failed",
        "Whether the last reload found a bad file.",
        status.reload_failed.into(),
    );
}

/// Adds the gauges that have one value for each port.
fn add_ports(scrape: &mut Scrape, ports: &[PortStatus]) {
    let mut add_per_port = |name, help, value: fn(&PortStatus) -> usize| {
        let mut gauge = scrape.gauge(name, help);
        for port in ports {
            gauge.set(&[("port", port.port.as_str())], value(port) as f64);
        }
    };
    add_per_port(
        "dpillar_queue_depth",
        "Frames in the egress queue, and on the kernel path in the NIC's qdisc too.",
        |port| port.queue_depth,
    );
    add_per_port(
        "dpillar_queue_capacity",
        "Frames that the egress queue can hold.",
        |port| port.queue_capacity,
    );
    add_per_port(
        "dpillar_port_up",
        "Whether the NIC is there and has a carrier.",
        |port| port.carrier.into(),
    );
    add_per_port(
        "dpillar_miswired",
        "NICs heard that are miswired, or configured for another fabric.",
        |port| port.mismatched_nics,
    );
    add_per_port(
        "dpillar_port_used",
        "Whether the port needs a cable: not if its switch would hold no other server.",
        |port| (port.neighbors_expected > 0).into(),
    );
    add_per_port(
        "dpillar_cable_avoided",
        "Whether traffic goes round this port's cable, since it is lossy.",
        |port| usize::from(port.lossy.is_some_and(|it| it.usage == CableUse::Avoided)),
    );
}

fn add_cables(scrape: &mut Scrape, ports: &[PortStatus]) {
    let mut info = scrape.gauge("dpillar_port_info", "Where this port's cable belongs.");
    for port in ports {
        let labels = [
            ("port", port.port.as_str()),
            ("switch", &port.switch),
            ("switch_port", &port.switch_port.to_string()),
        ];
        info.set(&labels, 1.0);
    }

    let help = "The NIC's line rate in bytes a second, if its driver knows it.";
    let mut speeds = scrape.gauge("dpillar_port_speed_bytes", help);
    for port in ports {
        if let Some(bits) = port.speed_bits_per_second {
            speeds.set(&[("port", port.port.as_str())], bits as f64 / 8.0);
        }
    }

    let help = "The share of frames that this port's cable loses, while it counts as lossy.";
    let mut ratios = scrape.gauge("dpillar_cable_loss_ratio", help);
    for port in ports {
        let losses = port.lossy.map(|cable| [cable.loss_in, cable.loss_out]);
        let [inbound, outbound] = losses.unwrap_or_default().map(f64::from);
        let port = ("port", port.port.as_str());
        ratios.set(&[port, ("direction", "rx")], inbound);
        ratios.set(&[port, ("direction", "tx")], outbound);
    }
}

fn add_sources(scrape: &mut Scrape, ports: &[PortStatus]) {
    let help =
        "A port's recent traffic by the server that it started from: the busiest, and the rest.";
    let mut rates = scrape.gauge("dpillar_port_source_bytes_per_second", help);
    for port in ports {
        for (direction, sources) in [("rx", &port.sources_in), ("tx", &port.sources_out)] {
            let named = sources.busiest.iter();
            let named = named.map(|it| (it.server.as_str(), it.bits_per_second));
            for (source, bits) in named.chain([("other", sources.other_bits_per_second)]) {
                let port = ("port", port.port.as_str());
                let labels = [port, ("direction", direction), ("source", source)];
                rates.set(&labels, bits as f64 / 8.0);
            }
        }
    }
}

fn add_neighbors(scrape: &mut Scrape, neighbors: &[Neighbor]) {
    let help = "The servers that belong on this port's switch.";
    let mut counts = scrape.gauge("dpillar_neighbors", help);
    for port in Port::BOTH {
        for state in LinkState::ALL {
            let is_alike = |it: &&Neighbor| it.port == port && it.state == state;
            let labels = [("port", port.as_str()), ("state", state.label())];
            counts.set(&labels, neighbors.iter().filter(is_alike).count() as f64);
        }
    }

    let help = "The links that are up on this port, by whether they fold, or else why not.";
    let mut links = scrape.gauge("dpillar_link_folding", help);
    for port in Port::BOTH {
        for folding in LinkFolding::ALL {
            let is_alike = |it: &&Neighbor| it.port == port && it.folding == Some(folding);
            let labels = [("port", port.as_str()), ("state", folding.label())];
            links.set(&labels, neighbors.iter().filter(is_alike).count() as f64);
        }
    }

    let help = "The latest round trip to a neighbour, with its waits in the qdisc and the switch.";
    let mut times = scrape.gauge("dpillar_link_round_trip_seconds", help);
    for neighbor in neighbors {
        if let Some(seconds) = neighbor.round_trip_seconds {
            let port = ("port", neighbor.port.as_str());
            times.set(&[port, ("neighbor", &neighbor.server)], seconds);
        }
    }

    let help = "The share of frames lost between this server and a neighbour, to any cause.";
    let mut ratios = scrape.gauge("dpillar_link_loss_ratio", help);
    for neighbor in neighbors {
        let port = ("port", neighbor.port.as_str());
        for (direction, loss) in [("rx", neighbor.loss_in), ("tx", neighbor.loss_out)] {
            if let Some(loss) = loss {
                let labels = [
                    port,
                    ("neighbor", &neighbor.server),
                    ("direction", direction),
                ];
                ratios.set(&labels, loss.fraction());
            }
        }
    }
}

fn add_routes(scrape: &mut Scrape, routes: &RouteStatus) {
    let help = "Prefixes outside the fabric's own that have a reachable holder.";
    let mut reachable = scrape.gauge("dpillar_routes", help);
    reachable.set(&[], routes.reachable as f64);

    let help = "Prefixes none of whose holders can be reached.";
    let mut lost = scrape.gauge("dpillar_routes_without_holder", help);
    for (source, count) in [
        ("configured", routes.configured_without_holder),
        ("announced", routes.announced_without_holder),
    ] {
        lost.set(&[("source", source)], count as f64);
    }

    let help = "Announcements by this server, and by the whole fabric.";
    let mut announced = scrape.gauge("dpillar_announcements", help);
    announced.set(&[("scope", "server")], routes.announced_here as f64);
    announced.set(&[("scope", "fabric")], routes.announced_in_fabric as f64);

    let help = "Announcements that this server refuses, its own and others'.";
    let mut refused = scrape.gauge("dpillar_announcements_refused", help);
    for reason in RouteRejection::ALL {
        let count = routes.refused.get(reason.label()).copied().unwrap_or(0);
        refused.set(&[("reason", reason.label())], count as f64);
    }

    let help = "Prefixes of this server's that are held back for flapping.";
    let mut damped = scrape.gauge("dpillar_announcements_damped", help);
    damped.set(&[], routes.damped as f64);
}
