//! The parsers of single values, shared by the configuration file and the command line.
//!
//! Each takes the text as it was typed, and its error says what would be accepted.

use std::fmt::Display;
use std::net::SocketAddr;
use std::str::FromStr;

use dpillar_wire::Mac;
use ipnet::IpNet;

use crate::config::{KernelMode, NicSelector};

/// A parsed value, or a message that says what is wrong with the text.
pub type Parsed<T> = Result<T, String>;

/// Refuses the characters that a word processor or a wrong code page leaves in a value.
pub(crate) fn check_characters(text: &str) -> Parsed<&str> {
    if text.contains('\u{fffd}') {
        Err("the value has a character that is not UTF-8: save the file as UTF-8".into())
    } else if text.contains(['“', '”', '„', '‘', '’']) {
        Err(format!("{text} has typographic quotes: use plain ones, \""))
    } else if text.contains(char::is_control) {
        Err(format!("{text:?} has a control character"))
    } else {
        Ok(text)
    }
}

/// Parses any type by its `FromStr`, with that type's own error message.
pub(crate) fn from_str<T: FromStr<Err: Display>>(text: &str) -> Parsed<T> {
    text.parse().map_err(cause)
}

pub(crate) fn cause(error: impl Display) -> String {
    error.to_string()
}

pub(crate) fn integer(text: &str) -> Parsed<u32> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a whole number"))
}

pub(crate) fn boolean(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" | "none" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

/// Looks `text` up among the names in `choices`, ignoring case.
pub(crate) fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("{text:?} is not one of {}", names.join(", "))
    })
}

/// Parses a value that can be turned off. `off`, or any other word for false, gives `None`.
pub fn or_off<T>(text: &str, parse: impl Fn(&str) -> Parsed<T>) -> Parsed<Option<T>> {
    if boolean(text) == Ok(false) {
        Ok(None)
    } else {
        parse(text).map(Some)
    }
}

/// Parses `datapath.kernel`. `false` counts as `off`, because tools that write YAML 1.1 turn the
/// one into the other.
pub(crate) fn kernel(text: &str) -> Parsed<KernelMode> {
    let modes = KernelMode::ALL.map(|mode| (mode.as_str(), mode));
    Ok(or_off(text, |text| one_of(text, &modes))?.unwrap_or(KernelMode::Off))
}

/// Parses a prefix, which may have host bits set. The error shows `example`.
pub fn prefix<T: FromStr>(text: &str, example: &str) -> Parsed<T> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a prefix like {example}"))
}

/// Parses a prefix of either IP version, and refuses one with host bits set.
pub fn network(text: &str) -> Parsed<IpNet> {
    if let Ok(address) = text.parse::<std::net::IpAddr>() {
        let host = IpNet::from(address);
        return Err(format!("{text} is an address, not a prefix: write {host}"));
    }
    let prefix: IpNet = prefix(text, "192.0.2.0/24")?;
    if prefix != prefix.trunc() {
        let network = prefix.trunc();
        return Err(format!("{prefix} has host bits set: write {network}"));
    }
    Ok(prefix)
}

/// Parses the number of a kernel routing table, or `main`. The local table is refused, since it
/// holds the host's own addresses.
pub(crate) fn kernel_table(text: &str) -> Parsed<u32> {
    if text.eq_ignore_ascii_case("main") {
        return Ok(libc::RT_TABLE_MAIN.into());
    }
    let reserved = [libc::RT_TABLE_UNSPEC, libc::RT_TABLE_LOCAL].map(u32::from);
    let table = text.parse().ok().filter(|table| !reserved.contains(table));
    table.ok_or_else(|| {
        format!("{text:?} is not a table's number other than 0 and 255, nor main, nor none")
    })
}

/// Parses an EtherType, in decimal or hexadecimal, that the fabric can have to itself.
pub(crate) fn ethertype(text: &str) -> Parsed<u16> {
    /// IPv4, ARP, VLAN, IPv6, and provider VLAN: the kernel acts on these itself.
    const TAKEN: [u16; 5] = [0x0800, 0x0806, 0x8100, 0x86dd, 0x88a8];
    /// A lower value is the length field of an IEEE 802.3 frame.
    const MIN_ETHERTYPE: u16 = 0x0600;
    let lower = text.to_ascii_lowercase();
    let value = lower
        .strip_prefix("0x")
        .map_or_else(|| lower.parse(), |hex| u16::from_str_radix(hex, 16));
    let value = value
        .ok()
        .filter(|value| *value >= MIN_ETHERTYPE && !TAKEN.contains(value));
    value.ok_or_else(|| format!("{text:?} is not a free EtherType: try 0x88B5 or 0x88B6"))
}

/// Parses an address and a port. The only host name that is understood is `localhost`.
pub(crate) fn listen_address(text: &str) -> Parsed<SocketAddr> {
    let address = text
        .to_ascii_lowercase()
        .replace("localhost:", "127.0.0.1:");
    let address = address.parse();
    address
        .map_err(|_| format!("{text:?} is not an address and port like \"127.0.0.1:7477\", or off"))
}

/// Parses a name that Linux accepts for a network device.
pub(crate) fn device_name(text: &str) -> Parsed<String> {
    let is_forbidden = |c: char| c.is_whitespace() || "/:%".contains(c);
    if !(1..libc::IFNAMSIZ).contains(&text.len())
        || text.contains(is_forbidden)
        || [".", ".."].contains(&text)
    {
        return Err(format!(
            "{text:?} is no interface name: use 1 to 15 characters, without spaces, /, : or %"
        ));
    }
    Ok(text.into())
}

/// Parses a NIC's subnet, MAC address or name.
impl FromStr for NicSelector {
    type Err = String;
    fn from_str(text: &str) -> Parsed<Self> {
        check_characters(text)?;
        if text.contains('/') {
            return prefix::<IpNet>(text, "192.168.1.0/24").map(|net| Self::Subnet(net.trunc()));
        }
        if let Ok(mac) = text.replace('-', ":").parse::<Mac>() {
            return Ok(Self::Mac(mac));
        }
        if text.parse::<std::net::IpAddr>().is_ok() {
            return Err(format!(
                "{text} is an address: give its subnet, with the prefix length"
            ));
        }
        let name = device_name(text).map(Self::Name);
        name.map_err(|_| format!("{text:?} is not an interface name, a MAC address or a subnet"))
    }
}
