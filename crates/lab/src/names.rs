//! Parses the name of a lab's server, cable or switch, in any form that dpillar prints.
//!
//! `cli::options::endpoint` reads some of the same forms, but without knowing the fabric, and only to
//! extract a server from them. The two share [`bare_name`].

use anyhow::{Result, anyhow, bail, ensure};
use dpillar_topology::{Addressing, Fabric, Membership, Port, Seat, Server, Switch, bare_name};
use dpillar_wire::Mac;

use super::faults::LabPart;
use super::wiring::{self, NICS};

impl LabPart {
    /// Parses the name of a part, and checks that the lab has that part. Case is ignored.
    ///
    /// | part | forms |
    /// |---|---|
    /// | server | `1:010`, `dp-1-010`, `10.77.0.11`, `10.77.0.11:7477`, `server 1:010` |
    /// | switch | `sw0:01`, `switch sw0:01`, or its bridge, `sw1` |
    /// | cable | `1:010/left`, `1:010/eth0`, `the left cable of 1:010`, `sw0:01 port 3`, a row of a plan's `cabling.csv`, its NIC's MAC address, or its bridge port, `s10l` |
    pub fn parse(members: &Membership, text: &str) -> Result<Self> {
        let fabric = members.fabric();
        let part = read_part(fabric, &text.trim().to_ascii_lowercase())?;
        match part {
            Self::Server(server) => drop(members.check(server)?),
            Self::Cable(server, port) => ensure!(
                members.needs_cable(members.check(server)?, port),
                "{} has no cable, since its switch would hold no other server",
                part.name(fabric)
            ),
            Self::Switch(switch) => ensure!(
                members.seats(switch).len() > 1,
                "a lab of {members} has no switch {}",
                part.name(fabric)
            ),
        }
        Ok(part)
    }

    /// The part's canonical name, such as `1:010`, `1:010/left` or `sw0:01`.
    pub fn name(self, fabric: Fabric) -> String {
        match self {
            Self::Server(server) => fabric.name(server),
            Self::Cable(server, port) => format!("{}/{port}", fabric.name(server)),
            Self::Switch(switch) => fabric.switch_name(switch),
        }
    }
}

/// Reads the name, host name or address of a server that a lab has.
pub fn parse_server(members: &Membership, text: &str) -> Result<Server> {
    match LabPart::parse(members, text)? {
        LabPart::Server(server) => Ok(server),
        LabPart::Cable(server, _) => {
            let name = members.fabric().name(server);
            bail!("{text} is a cable: name a server, such as its own, {name}")
        }
        LabPart::Switch(_) => bail!("{text} is a switch: name a server"),
    }
}

/// Works out which form the lower-case `text` has, and parses it.
fn read_part(fabric: Fabric, text: &str) -> Result<LabPart> {
    // A row of `cabling.csv` starts with the server, its NIC, the switch, its port and the side.
    if let [server, _, _, _, side, ..] = text.split(',').collect::<Vec<_>>()[..]
        && !server.contains(' ')
    {
        return read_cable(fabric, server, side);
    }
    let words = text.split(|c: char| c == '/' || c.is_whitespace());
    let is_filler = |word: &&str| ["", "the", "server", "switch", "port"].contains(word);
    let words: Vec<_> = words.filter(|word| !is_filler(word)).collect();
    match words[..] {
        // `dpillar faults` goes on to say where the cable leads, which is ignored.
        [side, "cable" | "nic", "of", server, ..] => read_cable(fabric, server, side),
        [_, "->", _, ..] => bail!("{text:?} is a link, which has two cables: name one of them"),
        _ if text.ends_with('/') => bail!("{text:?} lacks its cable: add left or right"),
        [switch, number] if is_switch(switch) => read_switch_port(fabric, switch, number),
        // The other spellings of a server may have a space in them, as `(1, 010)` does.
        [server, nic] if !server.ends_with([',', ':']) => read_cable(fabric, server, nic),
        [switch] if is_switch(switch) => read_switch(fabric, switch).map(LabPart::Switch),
        [word] if let Some(cable) = read_device(fabric, word) => Ok(cable),
        [server] => read_server(fabric, server).map(LabPart::Server),
        _ => match text.rsplit_once('/') {
            Some((server, nic)) => read_cable(fabric, server, nic),
            None => read_server(fabric, text).map(LabPart::Server),
        },
    }
}

fn read_server(fabric: Fabric, text: &str) -> Result<Server> {
    let (bare, _port) = bare_name(text);
    Ok(Addressing::with_defaults(fabric).parse_server(&bare)?)
}

/// Parses a cable from its server and either its side (`left`) or its NIC (`eth0`).
fn read_cable(fabric: Fabric, server: &str, nic: &str) -> Result<LabPart> {
    let server = read_server(fabric, server)?;
    let is_named = |port: &Port| [port.as_str(), NICS[*port]].contains(&nic.trim());
    let [left, right] = NICS;
    let port = Port::BOTH.into_iter().find(is_named);
    let port = port.ok_or(anyhow!(
        "{nic:?} is no cable: write left or right, or {left} or {right}"
    ))?;
    Ok(LabPart::Cable(server, port))
}

/// Whether a word is meant as a switch or a bridge: `sw` and then a digit. A host name may start
/// with `sw` too, as `swarm-1-010` does.
fn is_switch(word: &str) -> bool {
    let rest = word.strip_prefix("sw");
    rest.is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
}

/// Parses a bridge's name (`sw1`) or a switch's (`sw0:01`). `word` must pass [`is_switch`].
fn read_switch(fabric: Fabric, word: &str) -> Result<Switch> {
    let bridge = word["sw".len()..].parse().ok();
    match bridge.filter(|&index| index < fabric.switch_count()) {
        Some(index) => Ok(Switch(index)),
        None => Ok(fabric.parse_switch(word)?),
    }
}

/// The cable that is plugged into a switch's port. Ports are numbered from 1, and seats from 0.
fn read_switch_port(fabric: Fabric, switch: &str, number: &str) -> Result<LabPart> {
    let switch = read_switch(fabric, switch)?;
    let ports = fabric.n();
    let known = number
        .parse()
        .ok()
        .filter(|port| (1..=ports).contains(port));
    let Some(known) = known else {
        bail!("a switch has no port {number:?}: its ports are numbered 1 to {ports}");
    };
    let (server, port) = fabric.seated(switch, (known - 1) as Seat);
    Ok(LabPart::Cable(server, port))
}

/// The cable that `word` names by its bridge port (`s10l`) or by its NIC's MAC address.
fn read_device(fabric: Fabric, word: &str) -> Option<LabPart> {
    let mac = word.parse::<Mac>().ok();
    // Both forms contain the server's index. The whole word is checked against it below.
    let index = match mac {
        Some(mac) => u16::from_be_bytes([mac.octets()[3], mac.octets()[4]]),
        None => word.trim_matches(['s', 'l', 'r']).parse().ok()?,
    };
    let server = Server(index.into());
    if !fabric.contains(server) {
        return None;
    }
    let is_named = |&port: &Port| {
        mac == Some(wiring::mac(server, port)) || word == wiring::switch_port_name(server, port)
    };
    let port = Port::BOTH.into_iter().find(is_named)?;
    Some(LabPart::Cable(server, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let fabric = Fabric::new(4, 3).unwrap();
        let part = LabPart::parse(&Membership::whole(fabric), text);
        part.map(|part| part.name(fabric))
            .map_err(|error| error.to_string())
    }

    #[test]
    fn every_printed_form_is_read() {
        let servers = [
            "dp-1-010",
            "swarm-1-010.example",
            "10.77.0.11",
            "10.77.0.11:7477",
            "fd77::b",
            "[fd77::b]",
            "[fd77::b]:7477",
            "1:010,",
            "(1, 010)",
            "1, 010",
            "server 1:010",
        ];
        let cables = [
            "1:010/eth0",
            "dp-1-010/LEFT",
            "(1, 010)/left",
            "1:010 left",
            "the left NIC of 1:010",
            "the left cable of 1:010, to sw0:01 port 3,",
            "the left cable of 1:010, to sw0:01 port 3, loses 3% (3% out, 0% in), and is in use",
            "sw0:01 port 3",
            "sw0:01/3",
            "1:010,enp1s0,sw0:01,3,left,dp-1-010",
            "02:77:00:00:0a:00",
            "s10l",
        ];
        let switches = ["SW0:01", "sw0-01", "switch sw0:01", "sw1"];
        for (name, forms) in [
            ("1:010", &servers[..]),
            ("1:010/left", &cables),
            ("sw0:01", &switches),
        ] {
            for form in forms.iter().chain([&name]) {
                assert_eq!(read(form).as_deref(), Ok(name), "{form}");
            }
        }
    }

    #[test]
    fn a_bad_name_is_explained() {
        for (text, cause) in [
            ("1:010/eth2", "write left or right, or eth0 or eth1"),
            ("1:010/", "add left or right"),
            ("sw0:01 port 5", "numbered 1 to 4"),
            ("sw0:01 port 0", "numbered 1 to 4"),
            ("sw12", "as in sw0:00"),
            ("s24l", "is not a name"),
            ("", "is not a name"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
