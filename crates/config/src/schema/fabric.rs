//! The sections that place a server in its fabric: `fabric`, `identity`, `interfaces`, `routing`
//! and `host`.
//!
//! The basic keys among them make up the shape, the identity, the NICs and the addressing. Each of
//! those is valid only as a whole, and so has a function here that reads its two keys together.

use std::fmt::Display;
use std::str::FromStr;

use dpillar_routing::Routing;
use dpillar_routing::outages::{MAX_REACHABILITY_SERVERS, Outages};
use dpillar_topology::{
    Addressing, Fabric, MAX_ABSENT, MAX_JOINED, Membership, NameError, Port, Server, SizeError,
};
use dpillar_wire::DEFAULT_ETHERTYPE;

use super::key::{Key, LIVE, Liveness, key};
use super::kind::{Kind, bracket, quote, scalar, text};
use super::{example, section_of};
use crate::config::{Config, NicSelector};
use crate::values::{self, Parsed};
use crate::yaml::{Entry, Mistake, Shape};

/// The `fabric.n` of an open fabric.
const ANY: &str = "any";
/// The `fabric.servers` of a server that has joined.
const AUTO: &str = "auto";

/// A file that also changes the identity may leave the running server out.
const WHILE_A_MEMBER: Liveness = Liveness {
    applies: |running, file| {
        file.fabric() == running.fabric() && file.members.contains(running.identity)
    },
    ..LIVE
};

const AMONG_SHORTEST_PATHS: Liveness = Liveness {
    applies: |running, file| file.routing.works_with(running.routing),
    in_words: "among the first three",
};

pub fn keys() -> Vec<Key> {
    vec![
        Key::basic("fabric.n", |config| match config.fabric() {
            fabric if fabric.is_open() => ANY.into(),
            fabric => fabric.n().to_string(),
        })
            .shared()
            .doc(
                "The number of ports used on each switch: an even number from 2 to 256. With \
                 `any`, the fabric is [open](fill-order.md#open-fabrics), and its addresses do not \
                 depend on the size of its switches.",
            ),
        Key::basic("fabric.k", |config| config.fabric().k().to_string())
            .shared()
            .doc(
                "The number of columns: 2 to 16. The full fabric must have fewer than 2^32 - 1 \
                 servers.",
            ),
        servers()
            .default_in_words("all; `auto` in an open fabric")
            .check(includes_this_server)
            .doc(
                "How many servers exist, counted in [fill order](fill-order.md). There must be at \
                 least 2, and this server must be among them. With `auto`, this server has \
                 [joined](../guide/maintenance.md#who-is-a-member), and learns the others from the \
                 fabric.",
            ),
        members("fabric.absent", retired_servers())
            .check(stays_connected)
            .doc("The names of {bounds} of those servers that have been retired."),
        key!(
            "fabric.ethertype",
            ethertype = DEFAULT_ETHERTYPE,
            scalar(values::ethertype, |ethertype| format!("{ethertype:#06X}"))
        )
        .shared()
        .doc("The EtherType of the fabric's frames that are not folded."),
        Key::basic("identity.column", |config| {
            config.fabric().column(config.identity).to_string()
        })
        .doc("This server's column, from 0 to k - 1."),
        Key::basic("identity.row", |config| {
            quote(config.fabric().row_name(config.identity))
        })
        .doc(
            "This server's row: k digits, each below n/2, most significant first. Write `010`, or \
             `0.23.5` with dots. It is read as text, quoted or not.",
        ),
        Key::basic("interfaces.left", |config| {
            quote(&config.interfaces[Port::Left])
        })
        .doc(
            "The left NIC. Select it by its name, its MAC address, or a subnet that it has an \
             address in. The daemon waits for a NIC that is missing, and brings it up when it finds \
             it.",
        ),
        Key::basic("interfaces.right", |config| {
            quote(&config.interfaces[Port::Right])
        })
        .doc("The right NIC, selected in the same way."),
        key!(
            "routing",
            routing = Routing::default(),
            scalar(values::from_str, Routing::to_string)
        )
        .reload(AMONG_SHORTEST_PATHS)
        .shared_by(routing_class)
        .doc(
            "How [paths are chosen](../development/architecture.md#routing): `adaptive`, `min-ecmp`, `min`, \
             `sp` or `sp-anticlockwise`. The first three take shortest paths, and can share a \
             fabric.",
        ),
        key!(
            "host.name",
            host_device = "dp0".into(),
            text(values::device_name)
        )
        .check(is_no_nic)
        .doc("The name of the device through which programs use the fabric."),
        prefix("host.ipv4", quote(Addressing::DEFAULT_IPV4), |config| {
            config.addressing.ipv4_prefix().map_or("off".into(), quote)
        })
        .doc("The IPv4 prefix that servers take their addresses from, or `off`."),
        prefix("host.ipv6", quote(Addressing::DEFAULT_IPV6), |config| {
            config.addressing.ipv6_prefix().map_or("off".into(), quote)
        })
        .doc("The IPv6 prefix, or `off`."),
    ]
}

/// Reads what a configuration is made from. Its other keys are left at their defaults.
pub fn read_basic_keys(file: &Entry) -> Result<Config, Mistake> {
    let shape = read_shape(file)?;
    let identity = read_identity(file, shape)?;
    let interfaces = read_interfaces(file)?;
    let addressing = read_addressing(file, shape)?;
    Ok(Config::new(addressing, identity, interfaces))
}

fn required<T>(file: &Entry, key: &str, parse: fn(&str) -> Parsed<T>) -> Result<T, Mistake> {
    let section = section_of(key);
    let example = format!("{section}: {}", example(section));
    file.get(key).required(&example)?.parse(parse)
}

fn read_shape(file: &Entry) -> Result<Fabric, Mistake> {
    let number = |key| required(file, key, values::integer);
    let is_open = required(file, "fabric.n", |text| Ok(text.eq_ignore_ascii_case(ANY)))?;
    let shape = if is_open {
        let ipv4 = read_prefix(&file.get("host.ipv4"), Addressing::DEFAULT_IPV4)?;
        Fabric::open(number("fabric.k")?, ipv4)
    } else {
        Fabric::new(number("fabric.n")?, number("fabric.k")?)
    };
    shape.map_err(|error| match error {
        SizeError::Ports(_) => file.get("fabric.n").mistake(error),
        _ => file.get("fabric.k").mistake(error),
    })
}

/// Declares a key of the field that `fabric.servers` sets, and `fabric.absent` then narrows.
fn members(name: &'static str, kind: Kind<Membership>) -> Key {
    let default = |config: &Config| match config.fabric() {
        fabric if fabric.is_open() => up_to_this_server(config),
        fabric => Membership::whole(fabric),
    };
    let key = Key::field(name, |it| &it.members, |it| &mut it.members, default, kind);
    key.reload(WHILE_A_MEMBER).shared()
}

/// Declares `fabric.servers`: a number, or the word that sets `has_joined`.
fn servers() -> Key {
    let read = |entry: &Entry, config: &Config| {
        let members = Membership::first(config.fabric(), entry.parse(values::integer)?);
        members.map_err(|error| entry.mistake(error))
    };
    let write = |members: &Membership, _: &Config| members.filled().to_string();
    let counted = members("fabric.servers", Kind::new(Shape::Scalar, read, write));
    let unless_joined = |has_joined, count| if has_joined { AUTO.into() } else { count };
    Key {
        value: Box::new(move |it| unless_joined(it.has_joined, (counted.value)(it))),
        default: Box::new(move |it| {
            Some(unless_joined(it.fabric().is_open(), (counted.default)(it)?))
        }),
        set_default: Box::new(move |it| {
            it.has_joined = it.fabric().is_open();
            (counted.set_default)(it);
        }),
        copy: Box::new(|from, to| {
            (to.members, to.has_joined) = (from.members.clone(), from.has_joined)
        }),
        read: Box::new(move |entry, it| {
            it.has_joined = entry.parse(|text| Ok(text.eq_ignore_ascii_case(AUTO)))?;
            if it.has_joined {
                Ok(())
            } else {
                (counted.read)(entry, it)
            }
        }),
        ..counted
    }
}

/// The first servers of the fill order, as many as it takes to have this one.
fn up_to_this_server(config: &Config) -> Membership {
    let fabric = config.fabric();
    let first = Membership::first(fabric, fabric.rank(config.identity) + 1);
    first.unwrap_or(Membership::whole(fabric))
}

fn includes_this_server(config: &Config) -> Parsed<()> {
    if config.has_joined && config.fabric().rank(config.identity) >= MAX_JOINED {
        return Err(format!(
            "give a number: only the first {MAX_JOINED} servers can join"
        ));
    }
    match config.members.check(config.identity) {
        Ok(_) => Ok(()),
        Err(error) => Err(format!("this server's identity {error}")),
    }
}

fn retired_servers() -> Kind<Membership> {
    let read = |list: &Entry, config: &Config| {
        let mut retired = Vec::new();
        for name in list.items(MAX_ABSENT)? {
            retired.push(name.parse(|text| other_server(text, config))?);
        }
        if config.has_joined && !retired.is_empty() {
            return Err(list
                .mistake("this needs a number in fabric.servers: otherwise use `dpillar retire`"));
        }
        let members = config.members.without(&retired);
        members.map_err(|error| list.mistake(error))
    };
    let write = |members: &Membership, config: &Config| {
        let name = |server: &Server| quote(config.fabric().name(*server));
        bracket(members.absent().iter().map(name))
    };
    Kind::new(Shape::List(Shape::Scalar.into()), read, write)
        .with_bounds(format!("up to {MAX_ABSENT}"))
}

fn other_server(name: &str, config: &Config) -> Parsed<Server> {
    match config.addressing.parse_server(name) {
        Ok(server) if server == config.identity => Err(format!(
            "{} is this server: stop its daemon to retire it, or take it off the list",
            config.fabric().name(server)
        )),
        server => server.map_err(values::cause),
    }
}

/// Refuses a list of retired servers that cuts this server off from another member.
fn stays_connected(config: &Config) -> Parsed<()> {
    let (members, identity) = (&config.members, config.identity);
    if members.absent().is_empty() || members.filled() > MAX_REACHABILITY_SERVERS {
        return Ok(());
    }
    let healthy = Outages::healthy(members.clone());
    let Some(unreachable) = healthy.cut_off(&healthy.reachable(identity)).next() else {
        return Ok(());
    };
    Err(format!(
        "without these servers no path joins {} and {}: keep one of them, or retire what lies \
         behind it too",
        config.fabric().name(identity),
        config.fabric().name(unreachable)
    ))
}

fn read_identity(file: &Entry, fabric: Fabric) -> Result<Server, Mistake> {
    let column = required(file, "identity.column", values::integer)?;
    let row: String = required(file, "identity.row", values::from_str)?;
    fabric.server_at(column, &row).map_err(|error| match error {
        NameError::Column { .. } => file.get("identity.column").mistake(error),
        _ => file.get("identity.row").mistake(error),
    })
}

fn read_interfaces(file: &Entry) -> Result<[NicSelector; 2], Mistake> {
    let nic = |key| required(file, key, NicSelector::from_str);
    let (left, right) = (nic("interfaces.left")?, nic("interfaces.right")?);
    if left == right {
        let cause = format!("{right} is the left NIC too: a server needs two");
        return Err(file.get("interfaces.right").mistake(cause));
    }
    Ok([left, right])
}

fn routing_class(config: &Config) -> String {
    if config.routing.is_minimal() {
        "min, min-ecmp or adaptive".into()
    } else {
        config.routing.to_string()
    }
}

fn is_no_nic(config: &Config) -> Parsed<()> {
    let as_nic = NicSelector::Name(config.host_device.clone());
    if config.interfaces.contains(&as_nic) {
        return Err("the daemon makes this device, so it cannot be one of the NICs".into());
    }
    Ok(())
}

/// Reads `host.ipv4` and `host.ipv6`, which must each have room for the whole fabric.
fn read_addressing(file: &Entry, fabric: Fabric) -> Result<Addressing, Mistake> {
    let (ipv4_key, ipv6_key) = (file.get("host.ipv4"), file.get("host.ipv6"));
    let ipv4 = read_prefix(&ipv4_key, Addressing::DEFAULT_IPV4)?;
    let ipv6 = read_prefix(&ipv6_key, Addressing::DEFAULT_IPV6)?;

    // IPv4 is checked alone first, so that an error names the right key.
    if let Err(cause) = Addressing::new(fabric, ipv4, None) {
        let mut mistake = ipv4_key.mistake(cause);
        // In a file without `host`, it is the fabric that is too large for the default prefix.
        if !file.get("host").is_given() {
            mistake.path = "fabric".into();
        }
        return Err(mistake);
    }
    Addressing::new(fabric, ipv4, ipv6).map_err(|error| ipv6_key.mistake(error))
}

fn read_prefix<T: FromStr + Display>(entry: &Entry, default: T) -> Result<Option<T>, Mistake> {
    if !entry.is_given() {
        return Ok(Some(default));
    }
    let example = default.to_string();
    entry.parse(|text| values::or_off(text, |text| values::prefix(text, &example)))
}

/// Declares one of the fabric's prefixes, the only basic keys that have a default.
fn prefix(name: &'static str, default: String, value: fn(&Config) -> String) -> Key {
    let mut key = Key::basic(name, value).shared();
    key.default = Box::new(move |_| Some(default.clone()));
    key
}
