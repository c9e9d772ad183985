//! The kinds of value that a key can have. A kind joins a parser, its bounds, and the way back to
//! YAML.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use dpillar_wire::control::LossRate;

use crate::config::Config;
use crate::values::{self, Parsed};
use crate::yaml::{Entry, Mistake, Shape};

type Reader<T> = Box<dyn Fn(&Entry, &Config) -> Result<T, Mistake> + Send + Sync>;
type Writer<T> = Arc<dyn Fn(&T, &Config) -> String + Send + Sync>;

/// How a value of type `T` stands in a file. `read` and `write` are also given the configuration,
/// since the names of servers depend on the fabric.
pub struct Kind<T> {
    pub shape: Shape,
    /// The values that are allowed, as the manual gives them.
    pub bounds: String,
    pub read: Reader<T>,
    pub write: Writer<T>,
}

impl<T: 'static> Kind<T> {
    pub fn new(
        shape: Shape,
        read: impl Fn(&Entry, &Config) -> Result<T, Mistake> + Send + Sync + 'static,
        write: impl Fn(&T, &Config) -> String + Send + Sync + 'static,
    ) -> Self {
        Self {
            shape,
            bounds: String::new(),
            read: Box::new(read),
            write: Arc::new(write),
        }
    }

    pub fn with_bounds(self, bounds: String) -> Self {
        Self { bounds, ..self }
    }

    /// A scalar that can be turned off by any word for false. `word` is the one that is written.
    pub fn or_off(self, word: &'static str) -> Kind<Option<T>> {
        let read = move |entry: &Entry, config: &Config| match entry.parse(values::boolean) {
            Ok(false) => Ok(None),
            _ => (self.read)(entry, config).map(Some),
        };
        Kind::new(self.shape, read, write_or(self.write, word)).with_bounds(self.bounds)
    }

    /// A scalar that the word `auto` leaves to the daemon.
    pub fn or_auto(self) -> Kind<Option<T>> {
        let is_auto = |text: &str| values::one_of(text, &[("auto", ())]);
        let read = move |entry: &Entry, config: &Config| match entry.parse(is_auto) {
            Ok(()) => Ok(None),
            Err(_) => (self.read)(entry, config).map(Some),
        };
        Kind::new(self.shape, read, write_or(self.write, "auto")).with_bounds(self.bounds)
    }

    /// A value that follows from other keys, unless the file gives it.
    pub fn or_automatic(self) -> Kind<Option<T>> {
        let read = move |entry: &Entry, config: &Config| (self.read)(entry, config).map(Some);
        Kind::new(self.shape, read, write_or(self.write, "null")).with_bounds(self.bounds)
    }
}

fn write_or<T>(write: Writer<T>, none: &'static str) -> impl Fn(&Option<T>, &Config) -> String {
    move |value, config| value.as_ref().map_or(none.into(), |it| write(it, config))
}

/// A single value that means the same in every fabric.
pub fn scalar<T: 'static>(
    parse: impl Fn(&str) -> Parsed<T> + Send + Sync + 'static,
    write: impl Fn(&T) -> String + Send + Sync + 'static,
) -> Kind<T> {
    Kind::new(
        Shape::Scalar,
        move |entry, _| entry.parse(&parse),
        move |value, _| write(value),
    )
}

/// A single value that is written in quotes.
pub fn text<T: Display + 'static>(parse: fn(&str) -> Parsed<T>) -> Kind<T> {
    scalar(parse, |value| quote(value))
}

pub fn boolean() -> Kind<bool> {
    scalar(values::boolean, bool::to_string)
}

/// A whole number within `range`.
pub fn number<T>(range: RangeInclusive<T>) -> Kind<T>
where
    T: FromStr + PartialOrd + Display + Send + Sync + 'static,
{
    let bounds = format!("{} to {}", range.start(), range.end());
    let expected = format!("a whole number from {bounds}");
    let parse = move |text: &str| match text.parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(format!("{text:?} is not {expected}")),
    };
    scalar(parse, T::to_string).with_bounds(bounds)
}

/// A time with its unit. An error shows `example`.
pub fn time(range: RangeInclusive<Duration>, example: &'static str) -> Kind<Duration> {
    let write = |time: &Duration| humantime::format_duration(*time).to_string();
    let (low, high) = (write(range.start()), write(range.end()));
    let expected = format!("a time from {low} to {high}, with its unit, like {example}");
    let parse = move |text: &str| match humantime::parse_duration(&text.to_lowercase()) {
        Ok(time) if range.contains(&time) => Ok(time),
        _ => Err(format!("{text:?} is not {expected}")),
    };
    scalar(parse, write).with_bounds(format!("`{low}` to `{high}`"))
}

/// The % sign is required, since 0.5 alone could mean half, or half a percent.
pub fn percentage(range: RangeInclusive<f64>) -> Kind<LossRate> {
    let bounds = format!("{}% to {}%", range.start(), range.end());
    let expected = format!("a percentage from {bounds}, with its sign, like 0.5%");
    let parse = move |text: &str| match text.strip_suffix('%').map(|it| it.trim().parse::<f64>()) {
        Some(Ok(percent)) if range.contains(&percent) => Ok((percent / 100.0).into()),
        _ => Err(format!("{text:?} is not {expected}")),
    };
    scalar(parse, |rate: &LossRate| format!("{}%", rate.percent())).with_bounds(bounds)
}

/// One of a few values, each of which has a name.
pub fn choice<T: Copy + PartialEq + Sync>(choices: &'static [(&str, T)]) -> Kind<T> {
    let names = Vec::from_iter(choices.iter().map(|(name, _)| format!("`{name}`")));
    let write = |value: &T| {
        let chosen = choices.iter().find(|(_, choice)| choice == value);
        chosen.map_or("null", |(name, _)| name).into()
    };
    scalar(|text| values::one_of(text, choices), write).with_bounds(names.join(", "))
}

/// A list of at most `limit` items.
pub fn list<T: 'static>(limit: usize, item: Kind<T>) -> Kind<Vec<T>> {
    let read = move |entry: &Entry, config: &Config| {
        let items = entry.items(limit)?;
        items.iter().map(|it| (item.read)(it, config)).collect()
    };
    let write = move |items: &Vec<T>, config: &Config| {
        bracket(items.iter().map(|it| (item.write)(it, config)))
    };
    Kind::new(Shape::List(item.shape.into()), read, write).with_bounds(format!("up to {limit}"))
}

/// A list in which neither order nor repetition has a meaning.
pub fn set<T: Ord + 'static>(limit: usize, item: Kind<T>) -> Kind<Vec<T>> {
    let list = list(limit, item);
    Kind {
        read: Box::new(move |entry, config| (list.read)(entry, config).map(sorted_unique)),
        ..list
    }
}

pub fn sorted_unique<T: Ord>(items: Vec<T>) -> Vec<T> {
    BTreeSet::from_iter(items).into_iter().collect()
}

/// Quotes text as JSON does, which is valid YAML whatever the text holds.
pub fn quote(text: impl Display) -> String {
    serde_json::Value::from(text.to_string()).to_string()
}

/// Writes a list whose items are YAML already.
pub fn bracket(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(", "))
}
