//! Whether a program that reads the last release's JSON can read today's.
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
    "bits_per_second",
    "busiest_links",
    "busiest_ports",
    "cells.computed",
    "fell_behind",
    "flows_per_pair",
    "hop_time",
    "interval_seconds",
    "last_heard_seconds",
    "loss",
    "max_seconds",
    "measured",
    "median_seconds",
    "min_seconds",
    "packets_per_second",
    "queue_wait",
    "routings.links.flows",
    "seconds",
    "state_seconds",
    "timestamp",
    "uptime_seconds",
    // Counters.
    "counters",
    "drops",
    "fault_records",
    "packets",
    "queue_depth",
    // What belongs to one process or one build.
    "config_digest",
    "namespace",
    "pid",
    "switches_namespace",
    "version",
];

/// Members that the release's manual does not show, and that today's output lacks.
const RETIRED: &[&str] = &["notes"];

/// Lists that may gain members, in any order.
const GROWING: &[&str] = &["files", "lines", "routes", "values"];

/// Objects whose members come and go, and are all of one type.
const MAPS: &[&str] = &["drops"];

/// Floating-point results may differ by this share, as when a sum is taken in another order.
const TOLERANCE: f64 = 1e-9;

/// Asserts that `today` has everything that `released` has.
#[track_caller]
pub fn assert_kept(released: &Value, today: &Value) {
    let found = differences(released, today);
    assert!(found.is_empty(), "{}", found.join("\n"));
}

/// One line for each thing that `released` has and `today` lacks.
pub fn differences(released: &Value, today: &Value) -> Vec<String> {
    let mut comparison = Comparison::default();
    comparison.values(released, today);
    comparison.differences
}

#[derive(Default)]
struct Comparison<'a> {
    /// The names of the members that lead to the values in hand.
    path: Vec<&'a str>,
    differences: Vec<String>,
}

impl<'a> Comparison<'a> {
    fn values(&mut self, released: &'a Value, today: &Value) {
        match (released, today) {
            (Value::Object(old), Value::Object(new)) if self.is_at(MAPS) => {
                self.types(old.values().next(), new.values().collect());
            }
            (Value::Object(old), Value::Object(new)) => {
                for (name, value) in old {
                    self.path.push(name);
                    match new.get(name) {
                        Some(found) => self.values(value, found),
                        None if self.is_at(RETIRED) => {}
                        None => self.report("is missing".into()),
                    }
                    self.path.pop();
                }
            }
            (Value::Array(old), Value::Array(new)) => self.lists(old, new),
            _ if type_name(released) != type_name(today) => self.changed(released, today),
            _ if self.is_within(VARYING) => {}
            (Value::Number(old), Value::Number(new)) if are_close(old, new) => {}
            _ if released != today => self.changed(released, today),
            _ => {}
        }
    }

    fn lists(&mut self, old: &'a [Value], new: &[Value]) {
        if self.is_within(VARYING) {
            self.path.push("each");
            self.types(old.first(), new.iter().collect());
            self.path.pop();
        } else if self.is_at(GROWING) {
            for lost in old.iter().filter(|value| !new.contains(value)) {
                self.report(format!("no longer has {lost}"));
            }
        } else if old.len() != new.len() {
            self.changed(&json!(old), &json!(new));
        } else {
            for (released, today) in old.iter().zip(new) {
                self.values(released, today);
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

    fn changed(&mut self, released: &Value, today: &Value) {
        self.report(format!("was {released}, and is {today}"));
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
    let released = json!({
        "n": 4, "abt": 0.3, "files": ["a"], "problems": ["x"],
        "packets": { "delivered": 1 }, "drops": { "no_route": 1 },
    });
    let today = json!({
        "n": 4, "abt": 0.1 + 0.2, "files": ["b", "a"], "problems": ["y", "z"],
        "packets": { "delivered": 9, "new": 0 }, "drops": { "too_big": 2 }, "new": true,
    });
    assert_eq!(differences(&released, &today), [""; 0]);
}

#[test]
fn every_loss_and_change_is_reported() {
    let released = json!({
        "n": 4, "k": 3, "mtu": 1500, "abt": 0.3, "mac": null, "files": ["a"], "path": ["a"],
        "problems": ["x"], "packets": { "delivered": 1 }, "drops": { "no_route": 1 },
        "ports": [{ "port": "left" }], "uptime_seconds": 1,
    });
    let today = json!({
        "n": 6, "mtu": "1500", "abt": 0.31, "mac": "", "files": ["b"], "path": ["a", "b"],
        "problems": [], "packets": {}, "drops": { "no_route": "1" },
        "ports": [{ "port": "Left" }], "uptime_seconds": 1.5,
    });
    let found = differences(&released, &today);
    assert_eq!(
        found.len(),
        released.as_object().unwrap().len(),
        "{found:?}"
    );
    assert!(found.contains(&"packets > delivered is missing".into()));
}
