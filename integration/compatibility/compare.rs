//! Whether a program that reads a release's JSON can read today's.
//!
//! An object may gain members. Everything else must be as it was, except as the lists here allow.
//! Each entry of a list is the end of a path of members' names.

use serde_json::{Number, Value, json};

/// These keep their types, but not their values.
const VARYING: &[&str] = &[
    // Sentences, which are for people.
    "cause",
    "failure",
    "message",
    "note",
    "problems",
    "refused",
    "title",
    // Times, and what is measured.
    "cells.computed",
    "fell_behind",
    "flows_per_pair",
    "last_heard_seconds",
    "max_seconds",
    "measured",
    "median_seconds",
    "min_seconds",
    "routings.links.flows",
    "seconds",
    "state_seconds",
    "timestamp",
    "uptime_seconds",
    // Counters.
    "drops",
    "fault_records",
    "packets",
    "queue_depth",
    // What belongs to one process or one build.
    "namespace",
    "pid",
    "switches_namespace",
    "version",
];

/// Lists that may gain members, in any order.
const GROWING: &[&str] = &["files", "lines", "routes", "values"];

/// Objects whose members come and go, and are all of one type.
const MAPS: &[&str] = &["drops"];

/// Floating-point results may differ by this share, as when a sum is taken in another order.
const TOLERANCE: f64 = 1e-9;

/// One line for each thing that `recorded` has and `today` lacks.
pub fn differences(recorded: &Value, today: &Value) -> Vec<String> {
    let mut comparison = Comparison::default();
    comparison.values(recorded, today);
    comparison.differences
}

#[derive(Default)]
struct Comparison<'a> {
    /// The names of the members that lead to the values in hand.
    path: Vec<&'a str>,
    differences: Vec<String>,
}

impl<'a> Comparison<'a> {
    fn values(&mut self, recorded: &'a Value, today: &Value) {
        match (recorded, today) {
            (Value::Object(old), Value::Object(new)) if self.is_at(MAPS) => {
                self.types(old.values().next(), new.values().collect());
            }
            (Value::Object(old), Value::Object(new)) => {
                for (name, value) in old {
                    self.path.push(name);
                    match new.get(name) {
                        Some(found) => self.values(value, found),
                        None => self.report("is missing".into()),
                    }
                    self.path.pop();
                }
            }
            (Value::Array(old), Value::Array(new)) => self.lists(old, new),
            _ if type_name(recorded) != type_name(today) => self.changed(recorded, today),
            _ if self.is_within(VARYING) => {}
            (Value::Number(old), Value::Number(new)) if are_close(old, new) => {}
            _ if recorded != today => self.changed(recorded, today),
            _ => {}
        }
    }

    fn lists(&mut self, old: &'a [Value], new: &[Value]) {
        if self.is_within(VARYING) {
            self.types(old.first(), new.iter().collect());
        } else if self.is_at(GROWING) {
            for lost in old.iter().filter(|value| !new.contains(value)) {
                self.report(format!("no longer has {lost}"));
            }
        } else if old.len() != new.len() {
            self.changed(&json!(old), &json!(new));
        } else {
            for (recorded, today) in old.iter().zip(new) {
                self.values(recorded, today);
            }
        }
    }

    /// Compares each of today's members with one example of the release's.
    fn types(&mut self, example: Option<&'a Value>, today: Vec<&Value>) {
        let Some(example) = example else { return };
        if today.is_empty() {
            self.report("is empty".into());
        }
        for value in today {
            self.values(example, value);
        }
    }

    fn is_at(&self, list: &[&str]) -> bool {
        ends_with_any(&self.path, list)
    }

    fn is_within(&self, list: &[&str]) -> bool {
        (1..=self.path.len()).any(|length| ends_with_any(&self.path[..length], list))
    }

    fn changed(&mut self, recorded: &Value, today: &Value) {
        self.report(format!("was {recorded}, and is {today}"));
    }

    fn report(&mut self, what: String) {
        let path = self.path.join(" > ");
        self.differences.push(format!("{path} {what}"));
    }
}

fn ends_with_any(path: &[&str], list: &[&str]) -> bool {
    let ends_with = |entry: &&str| path.ends_with(&entry.split('.').collect::<Vec<_>>());
    list.iter().any(ends_with)
}

/// Typed readers refuse a fraction where they expect an integer, so those are two types.
fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "fraction",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

fn are_close(old: &Number, new: &Number) -> bool {
    let (before, now) = (old.as_f64().unwrap(), new.as_f64().unwrap());
    old.is_f64() && (before - now).abs() <= TOLERANCE * before.abs()
}

#[test]
fn additions_and_new_wording_are_allowed() {
    let recorded = json!({
        "n": 4, "abt": 0.3, "files": ["a"], "problems": ["x"],
        "packets": { "delivered": 1 }, "drops": { "no_route": 1 },
    });
    let today = json!({
        "n": 4, "abt": 0.1 + 0.2, "files": ["b", "a"], "problems": ["y", "z"],
        "packets": { "delivered": 9, "new": 0 }, "drops": { "too_big": 2 }, "new": true,
    });
    assert_eq!(differences(&recorded, &today), [""; 0]);
}

#[test]
fn every_loss_and_change_is_reported() {
    let recorded = json!({
        "n": 4, "k": 3, "mtu": 1500, "abt": 0.3, "mac": null, "files": ["a"], "path": ["a"],
        "problems": ["x"], "packets": { "delivered": 1 }, "drops": { "no_route": 1 },
        "ports": [{ "port": "left" }], "uptime_seconds": 1,
    });
    let today = json!({
        "n": 6, "mtu": "1500", "abt": 0.31, "mac": "", "files": ["b"], "path": ["a", "b"],
        "problems": [], "packets": {}, "drops": { "no_route": "1" },
        "ports": [{ "port": "Left" }], "uptime_seconds": 1.5,
    });
    let found = differences(&recorded, &today);
    assert_eq!(
        found.len(),
        recorded.as_object().unwrap().len(),
        "{found:?}"
    );
    assert!(found.contains(&"packets > delivered is missing".into()));
}
