//! Reads an argument that names one end of a path, in whichever form another command or a plan's
//! file has printed it.
//!
//! This only strips the text down to a server's name or an address, without knowing the fabric.
//! `lab::names` reads some of the same forms, but resolves them to the parts of a lab.

use std::net::IpAddr;

use anyhow::Result;
use dpillar_topology::bare_name;
use dpillar_wire::Mac;
use ipnet::IpNet;

use crate::cli::error::usage;
use crate::cli::output;

/// What an argument names in addition to a server or an address.
#[derive(Debug, PartialEq, Eq)]
enum Extra {
    Nothing,
    /// One of the server's NICs or cables, as in `1:010/left`.
    Nic,
    /// A TCP or UDP port, as in `10.77.0.11:7477`.
    Port,
}

/// Extracts the server's name or the address from `text`, which may also be a cable, a prefix or a
/// Prometheus target. If a NIC or a port is ignored, a note on stderr says so.
pub fn server_or_address(text: &str) -> Result<String> {
    let refuse = |why| Err(usage(format!("{text} is {why}")));
    if is_switch(text.trim()) {
        return refuse(
            "a switch or a part of one, and a path ends at a server: name one that is cabled to it",
        );
    }
    if text.trim().parse::<Mac>().is_ok() {
        return refuse("a MAC address: name its server, which `dpillar neighbors` shows beside it");
    }
    if text.contains("->") {
        return refuse("a link, and a path ends at a server: name one of its two ends");
    }
    let (end, extra) = split(text.trim());
    match extra {
        Extra::Nothing => {}
        Extra::Nic => output::remark(format!(
            "note: {text} is taken as its server, {end}; the path may use that server's other cable"
        )),
        Extra::Port => output::remark(format!(
            "note: {text} is taken as {end}; to follow a connection, give both its ends to --tcp or --udp"
        )),
    }
    Ok(end)
}

/// Whether `text` starts like a switch's name: `sw`, a column and a colon. Anything else that
/// starts with `sw` may be a host name.
fn is_switch(text: &str) -> bool {
    let column = text
        .strip_prefix("sw")
        .and_then(|rest| rest.split_once(':'));
    column.is_some_and(|(column, _)| column.parse::<u32>().is_ok())
}

/// Separates the server or the address in `text` from whatever else it names.
fn split(text: &str) -> (String, Extra) {
    let (text, port) = bare_name(text);
    if port.is_some() {
        return (text, Extra::Port);
    }
    if text.parse::<IpAddr>().is_ok() {
        return (text, Extra::Nothing);
    }
    if let Ok(prefix) = text.parse::<IpNet>() {
        return (prefix.addr().to_string(), Extra::Nothing);
    }
    // `dpillar faults` prints "the left cable of 1:010, to sw0:01 port 3".
    if let Some((_, rest)) = text.split_once(" cable of ") {
        let server = rest.split([',', ' ']).next().unwrap_or(rest);
        return (server.into(), Extra::Nic);
    }
    // A number after the slash is a bad prefix length, not a NIC. It is kept, to be refused later.
    if let Some((server, nic)) = text.split_once('/')
        && nic.contains(|c: char| !c.is_ascii_digit())
    {
        return (server.into(), Extra::Nic);
    }
    // A host name with a port. A server's name has a colon too, but does not start with a letter.
    if let Some((host, port)) = text.split_once(':')
        && host.starts_with(|c: char| c.is_ascii_alphabetic())
        && port.parse::<u16>().is_ok()
    {
        return (host.into(), Extra::Port);
    }
    (text, Extra::Nothing)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_printed_form_gives_its_server_or_address() {
        for (text, end, extra) in [
            ("1:010", "1:010", Extra::Nothing),
            ("(1,010)", "(1,010)", Extra::Nothing),
            ("dp-1-010", "dp-1-010", Extra::Nothing),
            ("fd77::b", "fd77::b", Extra::Nothing),
            ("[fd77::b]", "fd77::b", Extra::Nothing),
            ("1:010,", "1:010", Extra::Nothing),
            ("10.77.0.11/16", "10.77.0.11", Extra::Nothing),
            ("2001:db8::/32", "2001:db8::", Extra::Nothing),
            ("10.77.0.11/99", "10.77.0.11/99", Extra::Nothing),
            ("1:010/left", "1:010", Extra::Nic),
            (
                "the left cable of 1:010, to sw0:01 port 3",
                "1:010",
                Extra::Nic,
            ),
            ("dp-1-010/eth0", "dp-1-010", Extra::Nic),
            ("10.77.0.11:7477", "10.77.0.11", Extra::Port),
            ("[fd77::b]:7477", "fd77::b", Extra::Port),
            ("dp-1-010.lan:7477", "dp-1-010.lan", Extra::Port),
        ] {
            assert_eq!(split(text), (end.into(), extra), "{text}");
        }
        assert!(is_switch("sw0:01") && !is_switch("swan-1-010:7477"));
        let refusal = server_or_address("1:010 -> 0:010").unwrap_err();
        assert!(refusal.to_string().contains("is a link"));
    }
}
