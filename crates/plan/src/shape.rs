//! Chooses a fabric's shape (n and k) for a number of servers, and which of its servers exist.

use dpillar_analysis::partial::FabricFigures;
use dpillar_routing::{Router, Routing};
use dpillar_topology::membership::MembershipError;
use dpillar_topology::{
    AddressError, Addressing, Fabric, MAX_K, MAX_N, MIN_SERVERS, Membership, Port,
};
use ipnet::{Ipv4Net, Ipv6Net};

use crate::error::{Error, MAX_SERVERS};
use crate::parts::Parts;

/// The ports of common switches.
const COMMON_PORTS: [u32; 5] = [5, 8, 16, 24, 48];
/// The most servers for which a ring is weighed. Up to here no path in it has more than two hops.
const MAX_RING: u32 = 5;
/// The most servers for which candidates are compared by exact link loads. Small switches need
/// many columns, and then exact loads are slow to compute.
const WEIGHED_EXACTLY: u32 = 256;

/// What the user gave of `-n`, `-k`, `--servers` and `--fixed-n`.
#[derive(Clone, Copy)]
pub struct SizeRequest {
    pub n: Option<u32>,
    pub k: Option<u32>,
    pub servers: Option<u32>,
    pub fixed_n: bool,
}

/// The prefixes that the servers are to be numbered from, which bound an open fabric.
#[derive(Clone, Copy)]
pub struct Prefixes(pub Option<Ipv4Net>, pub Option<Ipv6Net>);

/// A chosen shape, and how it was arrived at.
pub struct ShapeChoice {
    /// The servers of that shape, before any is retired.
    pub members: Membership,
    /// Why this shape was chosen. `None` if the user gave it.
    pub reason: Option<&'static str>,
    /// The figures of the candidates that were compared, if any were.
    pub weighed: Vec<FabricFigures>,
}

impl ShapeChoice {
    fn without_comparison(members: Membership, reason: Option<&'static str>) -> Self {
        let weighed = Vec::new();
        Self {
            members,
            reason,
            weighed,
        }
    }
}

const AS_EARLIER: &str = "that of the earlier plan, so that names and addresses stay";
const FEWEST_COLUMNS: &str = "the fewest columns that hold the servers, for the shortest paths";

/// Chooses whatever `request` leaves out. The shape of the `earlier` plan is kept if it still fits.
/// A new shape is open, unless the request is for a full fabric or no open one will do.
pub fn choose(
    request: SizeRequest,
    routing: Routing,
    prefixes: Prefixes,
    earlier: Option<&Membership>,
) -> Result<ShapeChoice, Error> {
    let SizeRequest { n, k, fixed_n, .. } = request;
    let kept = earlier.map(Membership::fabric).filter(|fabric| {
        let has_that_n = !fabric.is_open() && n.is_none_or(|n| n == fabric.n());
        k.is_none_or(|k| k == fabric.k()) && (has_that_n || !fixed_n)
    });
    let servers = match (request.servers, n, k) {
        (Some(servers), ..) => servers,
        (None, Some(n), Some(_)) => {
            let full = members(n, k, None)?;
            if !kept.is_some_and(|fabric| fabric.is_open()) {
                return Ok(ShapeChoice::without_comparison(full, None));
            }
            full.filled()
        }
        _ => earlier.map(Membership::filled).ok_or(Error::NoSize)?,
    };
    check_count(servers)?;
    // A switch may have an odd number of ports, but only as many as a fabric can use.
    if let Some(n) = n.filter(|n| !(2..=MAX_N).contains(n)) {
        Fabric::new(n, 2).map_err(Error::Shape)?;
    }
    let kept = match kept {
        Some(earlier) if earlier.is_open() => {
            let fabric = Fabric::open(earlier.k(), prefixes.0).map_err(Error::Shape)?;
            if servers > fabric.server_count() {
                return Err(Error::Outgrown(fabric));
            }
            check_ports(fabric, servers, n)?;
            Some(fabric)
        }
        _ => kept.filter(|&fabric| most_servers(fabric, n.unwrap_or(MAX_N)) >= servers),
    };
    if let Some(fabric) = kept {
        return Ok(ShapeChoice::without_comparison(
            fill(fabric, servers)?,
            Some(AS_EARLIER),
        ));
    }
    if fixed_n {
        return with_fixed_n(n, k, servers, routing);
    }
    // The other routings fall back to shortest paths in a fabric that is not full.
    if routing.is_minimal()
        && let Some(choice) = open(n, k, servers, routing, prefixes)?
    {
        return Ok(choice);
    }
    with_fixed_n(n.map(|n| n - n % 2), k, servers, routing)
}

/// Chooses an open fabric for switches of at most `n` ports, if the prefixes can number one.
fn open(
    n: Option<u32>,
    k: Option<u32>,
    servers: u32,
    routing: Routing,
    Prefixes(ipv4, ipv6): Prefixes,
) -> Result<Option<ShapeChoice>, Error> {
    let shape = |k| {
        let fabric = Fabric::open(k, ipv4).ok()?;
        let has_room = !matches!(
            Addressing::new(fabric, ipv4, ipv6),
            Err(AddressError::TooSmall { .. })
        );
        (has_room && fabric.server_count() >= servers).then_some(fabric)
    };
    let given = |fabric, reason| {
        Ok(ShapeChoice::without_comparison(
            fill(fabric, servers)?,
            reason,
        ))
    };
    if let Some(k) = k {
        let checked = |fabric| check_ports(fabric, servers, n).and_then(|()| given(fabric, None));
        return shape(k).map(checked).transpose();
    }
    let ports = n.unwrap_or(COMMON_PORTS[COMMON_PORTS.len() - 1]);
    let mut shapes = (2..=MAX_K).filter_map(shape);
    let Some(fewest) = shapes.find(|&fabric| most_servers(fabric, ports) >= servers) else {
        return Ok(None);
    };
    if n.is_some() || servers > MAX_RING {
        return given(fewest, Some(FEWEST_COLUMNS)).map(Some);
    }
    let ring = shape(servers).filter(|&ring| ring != fewest);
    let shapes = Vec::from_iter([fewest].into_iter().chain(ring));
    let weighed = weigh(&shapes, servers, routing);
    let best = weighed.iter().min_by_key(|figures| {
        let switches = Parts::of(&figures.members).switches.len();
        (
            !figures.single_points.is_empty(),
            switches,
            figures.members.fabric().k(),
        )
    });
    let best = best.map(|figures| figures.members.clone());
    let reason =
        Some("no single point of failure, then the fewest switches, then the fewest columns");
    Ok(best.map(|members| ShapeChoice {
        members,
        reason,
        weighed,
    }))
}

/// The most servers that a fabric can have on switches of so many ports.
pub fn most_servers(fabric: Fabric, ports: u32) -> u32 {
    let counts = Vec::from_iter(1..=fabric.server_count().min(MAX_SERVERS));
    counts.partition_point(|&count| ports_needed(fabric, count) <= ports) as u32
}

/// The ports in use on the fullest switch. That is one of the first ring's, which fill first.
fn ports_needed(fabric: Fabric, servers: u32) -> u32 {
    let ring = (0..fabric.k()).map(|rank| fabric.cable(fabric.at_rank(rank), Port::Right).0);
    let members = Membership::first(fabric, servers).ok();
    let used = ring.filter_map(|switch| Some(members.as_ref()?.seats(switch).len()));
    used.max().unwrap_or(0)
}

/// The ports of the smallest common switch that has `ports`, or else just that many.
pub fn common_switch(ports: u32) -> u32 {
    COMMON_PORTS
        .into_iter()
        .find(|&it| it >= ports)
        .unwrap_or(ports)
}

fn check_ports(fabric: Fabric, servers: u32, n: Option<u32>) -> Result<(), Error> {
    let needed = ports_needed(fabric, servers);
    match n {
        Some(n) if n < needed => {
            let (k, most) = (fabric.k(), most_servers(fabric, n));
            Err(Error::TooFewPorts { n, k, most, needed })
        }
        _ => Ok(()),
    }
}

/// Chooses a shape whose n is the size of its switches.
fn with_fixed_n(
    n: Option<u32>,
    k: Option<u32>,
    servers: u32,
    routing: Routing,
) -> Result<ShapeChoice, Error> {
    if let Some(n) = n {
        let members = members(n, k, Some(servers))?;
        let reason = k.is_none().then_some(FEWEST_COLUMNS);
        return Ok(ShapeChoice::without_comparison(members, reason));
    }
    let weighed = weigh(&candidates(servers, k), servers, routing);
    let Some(best) = best(&weighed) else {
        // No shape fits. Trying the largest one with k columns gives the error that says why.
        let k = k.unwrap_or(2);
        let largest = (2..=MAX_N).rev().find_map(|n| Fabric::new(n, k).ok());
        let n = largest.map_or(2, |fabric| fabric.n());
        let members = members(n, Some(k), Some(servers))?;
        return Ok(ShapeChoice::without_comparison(members, None));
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

/// The first `servers` of an open fabric. Without `k`, it is the one that a new plan would have.
pub fn open_members(
    k: Option<u32>,
    servers: u32,
    ipv4: Option<Ipv4Net>,
) -> Result<Membership, Error> {
    check_count(servers)?;
    match open(None, k, servers, Routing::default(), Prefixes(ipv4, None))? {
        Some(choice) => Ok(choice.members),
        None => fill(
            Fabric::open(k.unwrap_or(2), ipv4).map_err(Error::Shape)?,
            servers,
        ),
    }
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
    // An open fabric may run with one server, but has no path or cable then.
    let has_paths = |rest: &Membership| rest.count() >= MIN_SERVERS;
    let rest = members.without(&servers);
    rest.and_then(|rest| {
        Some(rest)
            .filter(has_paths)
            .ok_or(MembershipError::TooFewLeft)
    })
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
    let shapes = COMMON_PORTS.into_iter().filter_map(|n| shape(n - n % 2));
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
