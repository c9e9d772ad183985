//! Chooses a fabric's shape (n and k) for a number of servers, and which of its servers exist.

use dpillar_analysis::partial::FabricFigures;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Addressing, Fabric, MAX_K, MAX_N, MIN_SERVERS, Membership};

use crate::error::{Error, MAX_SERVERS};

/// The values of n to compare: the usable ports of common switches, which have 5, 8, 16, 24 or 48.
const COMMON_PORTS: [u32; 5] = [4, 8, 16, 24, 48];
/// The most servers for which candidates are compared by exact link loads. Small switches need
/// many columns, and then exact loads are slow to compute.
const WEIGHED_EXACTLY: u32 = 256;

/// What the user gave of `-n`, `-k` and `--servers`.
#[derive(Clone, Copy)]
pub struct SizeRequest {
    pub n: Option<u32>,
    pub k: Option<u32>,
    pub servers: Option<u32>,
}

/// A chosen shape, and how it was arrived at.
pub struct ShapeChoice {
    /// The servers of that shape, before any is retired.
    pub members: Membership,
    /// Why this shape was chosen. `None` if the user gave it.
    pub reason: Option<&'static str>,
    /// The figures of the candidates that were compared, if any were.
    pub weighed: Vec<FabricFigures>,
}

/// Chooses whatever `request` leaves open. The shape of the `earlier` plan is kept if it still
/// fits.
pub fn choose(
    request: SizeRequest,
    routing: Routing,
    earlier: Option<&Membership>,
) -> Result<ShapeChoice, Error> {
    let SizeRequest { n, k, servers } = request;
    let without_comparison = |members, reason| ShapeChoice {
        members,
        reason,
        weighed: Vec::new(),
    };
    if let (Some(n), Some(_)) = (n, k) {
        servers.map_or(Ok(()), check_count)?;
        return Ok(without_comparison(members(n, k, servers)?, None));
    }
    let servers = servers
        .or(earlier.map(Membership::filled))
        .ok_or(Error::NoSize)?;
    check_count(servers)?;
    if let Some(fabric) = earlier.map(Membership::fabric)
        && n.is_none_or(|n| n == fabric.n())
        && k.is_none_or(|k| k == fabric.k())
        && fabric.server_count() >= servers
    {
        let reason = "that of the earlier plan, so that no cable moves";
        return Ok(without_comparison(fill(fabric, servers)?, Some(reason)));
    }
    if let Some(n) = n {
        let reason = "the fewest columns that hold the servers, for the shortest paths";
        let members = members(n, None, Some(servers))?;
        return Ok(without_comparison(members, Some(reason)));
    }
    let weighed = weigh(&candidates(servers, k), servers, routing);
    let Some(best) = best(&weighed) else {
        // No shape fits. Trying the largest one with k columns gives the error that says why.
        let k = k.unwrap_or(2);
        let largest = (2..=MAX_N).rev().find_map(|n| Fabric::new(n, k).ok());
        let n = largest.map_or(2, |fabric| fabric.n());
        let members = members(n, Some(k), Some(servers))?;
        return Ok(without_comparison(members, None));
    };
    Ok(ShapeChoice {
        members: best.members.clone(),
        reason: Some("the fewest switches, then the shortest paths, then the smallest switches"),
        weighed,
    })
}

/// The first `servers` of DPillar(n, k), or all of them. Without `k`, the fabric has the fewest
/// columns that hold the servers.
pub fn members(n: u32, k: Option<u32>, servers: Option<u32>) -> Result<Membership, Error> {
    let fabric = match k {
        Some(k) => Fabric::new(n, k).map_err(Error::Shape)?,
        None => with_fewest_columns(n, servers.unwrap_or(0))?,
    };
    fill(fabric, servers.unwrap_or(fabric.server_count()))
}

/// Leaves out the servers that `--absent` names, by name, host name or address.
pub fn retire(
    members: &Membership,
    addressing: Addressing,
    names: &[String],
) -> Result<Membership, Error> {
    let servers = names.iter().map(|name| addressing.parse_server(name));
    let servers: Result<Vec<_>, _> = servers.collect();
    let servers = servers.map_err(|error| Error::Absent(error.to_string()))?;
    members
        .without(&servers)
        .map_err(|error| Error::Absent(error.to_string()))
}

/// The first `servers` of a fabric's fill order.
pub fn fill(fabric: Fabric, servers: u32) -> Result<Membership, Error> {
    Membership::first(fabric, servers).map_err(Error::Servers)
}

fn check_count(servers: u32) -> Result<(), Error> {
    if (MIN_SERVERS..=MAX_SERVERS).contains(&servers) {
        Ok(())
    } else {
        Err(Error::ServersOutOfRange)
    }
}

/// Like [`Fabric::with_fewest_columns`], but a failure says whether n is invalid or too small.
fn with_fewest_columns(n: u32, servers: u32) -> Result<Fabric, Error> {
    if let Some(fabric) = Fabric::with_fewest_columns(n, servers) {
        return Ok(fabric);
    }
    let smallest = Fabric::new(n, 2).map_err(Error::Shape)?;
    let largest = (2..=MAX_K).rev().find_map(|k| Fabric::new(n, k).ok());
    let most = largest.unwrap_or(smallest).server_count();
    Err(Error::SwitchesTooSmall { n, most })
}

/// The shapes to compare: one for each common switch that can hold the servers. If none can with
/// the given `k`, the only candidate is the smallest switch that can.
fn candidates(servers: u32, k: Option<u32>) -> Vec<Fabric> {
    let shape = |n| match k {
        Some(k) => Fabric::new(n, k).ok(),
        None => Fabric::with_fewest_columns(n, servers),
    };
    let shapes = COMMON_PORTS.into_iter().filter_map(shape);
    let mut shapes: Vec<_> = shapes
        .filter(|shape| shape.server_count() >= servers)
        .collect();
    if shapes.is_empty() {
        shapes.extend(k.and_then(|k| Fabric::with_fewest_ports(k, servers)));
    }
    shapes
}

/// Computes the figures of each shape when it holds `servers`, in the same order.
fn weigh(shapes: &[Fabric], servers: u32, routing: Routing) -> Vec<FabricFigures> {
    let figures = |&fabric: &Fabric| {
        let members = Membership::first(fabric, servers).ok()?;
        FabricFigures::exact_up_to(WEIGHED_EXACTLY, &Router::new(fabric, routing), &members)
    };
    shapes.iter().filter_map(figures).collect()
}

/// Picks the shape with the fewest switches. Ties go to the fewest columns, which give the shortest
/// paths, and then to the smallest switches.
fn best(weighed: &[FabricFigures]) -> Option<&FabricFigures> {
    weighed.iter().min_by_key(|figures| {
        let fabric = figures.members.fabric();
        (figures.switches, fabric.k(), fabric.n())
    })
}
