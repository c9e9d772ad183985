//! Single values, read from the text as it was typed.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

use super::{Kernel, Selector};
use crate::wire::Mac;

const MAX_VALUE_BYTES: usize = 512;

/// A scalar as written. YAML's own typing would turn the row `0.10` into the number 0.1.
#[derive(Debug)]
pub struct Text(pub String);

pub type Parsed<T> = Result<T, String>;

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_str(TextVisitor)
    }
}

struct TextVisitor;

impl de::Visitor<'_> for TextVisitor {
    type Value = Text;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Text, E> {
        if text.len() > MAX_VALUE_BYTES {
            return Err(E::custom(format!(
                "the value is over the limit of {MAX_VALUE_BYTES} bytes"
            )));
        }
        Ok(Text(text.trim().into()))
    }
}

/// A server's name, or a list of them. No name looks like a number to YAML.
pub enum OneOrMore {
    One(Text),
    More(Vec<Text>),
}

impl<'de> Deserialize<'de> for OneOrMore {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(OneOrMoreVisitor)
    }
}

struct OneOrMoreVisitor;

impl<'de> de::Visitor<'de> for OneOrMoreVisitor {
    type Value = OneOrMore;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a server's name in quotes, like \"0:000\", or a list of them")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<OneOrMore, E> {
        TextVisitor.visit_str(text).map(OneOrMore::One)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<OneOrMore, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(items)).map(OneOrMore::More)
    }

    /// This is how a value with a tag arrives, such as Ansible's `!unsafe`. Every key ignores tags.
    fn visit_enum<A: de::EnumAccess<'de>>(self, tagged: A) -> Result<OneOrMore, A::Error> {
        let (de::IgnoredAny, value) = tagged.variant()?;
        de::VariantAccess::newtype_variant(value)
    }
}

/// Refuses what a word processor or a wrong code page leaves in a value.
pub fn legible(text: &str) -> Parsed<&str> {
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

pub fn any<T: FromStr<Err: Display>>(text: &str) -> Parsed<T> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

pub fn number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Parsed<T> {
    let (low, high) = (range.start(), range.end());
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("{text:?} is not a whole number from {low} to {high}"))
}

pub fn whole(text: &str) -> Parsed<u32> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a whole number"))
}

pub fn switch(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" | "none" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

pub fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|choice| choice.1).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
        format!("{text:?} is not one of {}", names.join(", "))
    })
}

/// A value, or `off`.
pub fn optional<T>(text: &str, parse: impl Fn(&str) -> Parsed<T>) -> Parsed<Option<T>> {
    if switch(text) == Ok(false) {
        Ok(None)
    } else {
        parse(text).map(Some)
    }
}

/// Tools that write YAML 1.1 turn `off` into `false`.
pub fn kernel(text: &str) -> Parsed<Kernel> {
    let modes = Kernel::ALL.map(|mode| (mode.as_str(), mode));
    Ok(optional(text, |text| one_of(text, &modes))?.unwrap_or(Kernel::Off))
}

pub fn prefix<T: FromStr>(text: &str, example: &str) -> Parsed<T> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a prefix like {example}"))
}

/// A prefix of either version, without host bits.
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

/// One of the kernel's routing tables. The local table has the host's own addresses.
pub fn kernel_table(text: &str) -> Parsed<u32> {
    if text.eq_ignore_ascii_case("main") {
        return Ok(libc::RT_TABLE_MAIN.into());
    }
    let reserved = [libc::RT_TABLE_UNSPEC, libc::RT_TABLE_LOCAL].map(u32::from);
    let table = text.parse().ok().filter(|it| !reserved.contains(it));
    table.ok_or_else(|| {
        format!("{text:?} is not a table's number other than 0 and 255, nor main, nor none")
    })
}

pub fn ethertype(text: &str) -> Parsed<u16> {
    /// IPv4, ARP, VLAN, IPv6, and provider VLAN: the kernel acts on these itself.
    const TAKEN: [u16; 5] = [0x0800, 0x0806, 0x8100, 0x86dd, 0x88a8];
    let lower = text.to_ascii_lowercase();
    let value = lower
        .strip_prefix("0x")
        .map_or_else(|| lower.parse(), |hex| u16::from_str_radix(hex, 16));
    let value = value
        .ok()
        .filter(|value| *value >= 0x0600 && !TAKEN.contains(value));
    value.ok_or_else(|| format!("{text:?} is not a free EtherType: try 0x88B5 or 0x88B6"))
}

pub fn interval(text: &str) -> Parsed<Duration> {
    time(
        text,
        Duration::from_millis(5)..=Duration::from_secs(10),
        "100ms",
    )
}

pub fn time(text: &str, allowed: RangeInclusive<Duration>, example: &str) -> Parsed<Duration> {
    let time = humantime::parse_duration(&text.to_lowercase()).ok();
    let [low, high] = [*allowed.start(), *allowed.end()].map(humantime::format_duration);
    time.filter(|time| allowed.contains(time)).ok_or_else(|| {
        format!("{text:?} is not a time from {low} to {high}, with its unit, like {example}")
    })
}

pub fn listen(text: &str) -> Parsed<SocketAddr> {
    let address = text
        .to_ascii_lowercase()
        .replace("localhost:", "127.0.0.1:");
    let address = address.parse();
    address
        .map_err(|_| format!("{text:?} is not an address and port like \"127.0.0.1:7477\", or off"))
}

pub fn device_name(text: &str) -> Parsed<String> {
    let odd = |c: char| c.is_whitespace() || "/:%".contains(c);
    if !(1..16).contains(&text.len()) || text.contains(odd) || [".", ".."].contains(&text) {
        return Err(format!(
            "{text:?} is no interface name: use 1 to 15 characters, without spaces, /, : or %"
        ));
    }
    Ok(text.into())
}

pub fn selector(text: &str) -> Parsed<Selector> {
    if text.contains('/') {
        return prefix::<IpNet>(text, "192.168.1.0/24").map(|net| Selector::Subnet(net.trunc()));
    }
    if let Ok(mac) = text.replace('-', ":").parse::<Mac>() {
        return Ok(Selector::Mac(mac));
    }
    if text.parse::<std::net::IpAddr>().is_ok() {
        return Err(format!(
            "{text} is an address: give its subnet, with the prefix length"
        ));
    }
    let name = device_name(text).map(Selector::Name);
    name.map_err(|_| format!("{text:?} is not an interface name, a MAC address or a subnet"))
}

impl FromStr for Selector {
    type Err = String;
    fn from_str(text: &str) -> Parsed<Self> {
        selector(legible(text)?)
    }
}
