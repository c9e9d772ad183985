//! Every command, flag, default and named value, as `--help` lists them.

use serde_json::{Map, Value, json};

use crate::release::{Binary, Release, members};
use dpillar_testing::succeeded;

pub const FIXTURE: &str = "commands.json";

/// An object with a member for each command, such as `dpillar lab up`.
pub fn observe(binary: &Binary) -> Value {
    let mut commands = Map::new();
    let mut waiting = vec![String::new()];
    while let Some(words) = waiting.pop() {
        let output = binary.command(&format!("{words} --help")).output();
        let help = succeeded(output.unwrap());
        let below = entries(&help, "Commands:").into_iter();
        let below = below.map(|entry| entry.split_whitespace().next().unwrap().to_owned());
        waiting.extend(
            below
                .filter(|name| name != "help")
                .map(|name| format!("{words} {name}")),
        );
        commands.insert(format!("dpillar{words}"), command(&help));
    }
    commands.into()
}

fn command(help: &str) -> Value {
    // Whatever the usage line has in angle brackets must be given, so more of them is a break.
    let usage = help.lines().find(|line| line.starts_with("Usage:"));
    let mut command = json!({ "required": usage.unwrap().matches(" <").count() });
    for (position, entry) in (1..).zip(entries(help, "Arguments:")) {
        command[format!("argument {position}")] = details(&entry);
    }
    for entry in entries(help, "Options:") {
        // Two spaces part `-o, --out <DIR>` from its description.
        let synopsis = entry.split("  ").next().unwrap();
        let mut details = details(&entry);
        details["takes"] = match synopsis {
            _ if synopsis.contains("[<") => "an optional value",
            _ if synopsis.contains('<') => "a value",
            _ => "nothing",
        }
        .into();
        let words = synopsis.split([',', ' ']);
        for flag in words.filter(|word| word.starts_with('-')) {
            command[flag] = details.clone();
        }
    }
    command
}

/// The entries under a heading, each with its lines joined by two spaces.
fn entries(help: &str, heading: &str) -> Vec<String> {
    let section = help.lines().skip_while(|&line| line != heading).skip(1);
    let mut entries: Vec<String> = Vec::new();
    for line in section.take_while(|line| line.is_empty() || line.starts_with(' ')) {
        let text = line.trim();
        // A flag without a short form is indented by six, and a description by more.
        let is_entry = !text.is_empty() && !line.starts_with("       ");
        match entries.last_mut() {
            Some(entry) if !is_entry => *entry += &format!("  {text}"),
            _ => entries.push(text.into()),
        }
    }
    entries
}

/// The default, the environment variable and the named values of an entry, where it has them.
fn details(entry: &str) -> Value {
    let text = entry.split_whitespace().collect::<Vec<_>>().join(" ");
    let between = |start: &str, end: char| Some(text.split_once(start)?.1.split_once(end)?.0);
    let mut details = json!({});
    // A few defaults go on to explain themselves, or are nothing but an explanation.
    let default = between("[default: ", ']').and_then(|text| text.split(", ").next());
    if let Some(default) = default.filter(|text| !text.contains(' ')) {
        details["default"] = default.into();
    }
    if let Some(variable) = between("[env: ", '=') {
        details["variable"] = variable.into();
    }
    if let Some(values) = between("[possible values: ", ']') {
        details["values"] = values.split(", ").collect();
    } else if let Some((_, list)) = text.split_once("Possible values:") {
        let described = list.split(" - ").skip(1);
        details["values"] = described.map(|it| it.split([':', ' ']).next()).collect();
    }
    details
}

#[test]
fn every_command_and_flag_is_still_there() {
    let observed = observe(&Binary::today());
    for release in Release::all() {
        // A command that requires less than it did breaks nobody.
        let mut today = observed.clone();
        for (name, then) in members(&release.read(FIXTURE)) {
            if let Some(required) = today.get_mut(name).map(|it| &mut it["required"]) {
                *required = required.as_u64().max(then["required"].as_u64()).into();
            }
        }
        release.assert_kept(FIXTURE, &today);
    }
}

#[test]
fn every_command_that_prints_json_has_an_answer_on_record() {
    for release in Release::all() {
        let mut fixtures = vec![crate::answers::FIXTURE.into(), crate::answers::LAB.into()];
        fixtures.extend(crate::daemon::fixtures());
        let mut answered = Vec::new();
        for document in fixtures.iter().map(|name: &String| release.read(name)) {
            let printed = members(&document).iter();
            let printed = printed.filter(|(_, outcome)| outcome.get("json").is_some());
            answered.extend(printed.map(|(line, _)| line.clone()));
        }
        for (command, flags) in members(&release.read(FIXTURE)) {
            let start = format!("{command} ");
            assert!(
                flags.get("--json").is_none() || answered.iter().any(|it| it.starts_with(&start)),
                "release {} has no answer of `{command} --json`",
                release.commit
            );
        }
    }
}
