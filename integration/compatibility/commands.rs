//! Every command, flag, default and named value, as `--help` lists them.

use dpillar_testing::succeeded;
use serde_json::{Map, Value, json};

use crate::binary::Binary;
use crate::compare::assert_kept;
use crate::{answers, daemon};

/// An object with a member for each command, such as `dpillar lab up`.
fn observe(binary: Binary) -> Value {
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
    let [released, mut today] = Binary::BOTH.map(observe);
    // A command that requires less than it did breaks nobody.
    for (name, then) in released.as_object().unwrap() {
        if let Some(required) = today.get_mut(name).map(|it| &mut it["required"]) {
            *required = required.as_u64().max(then["required"].as_u64()).into();
        }
    }
    assert_kept(&released, &today);
}

#[test]
fn every_command_that_prints_json_is_compared() {
    let mut lines = [answers::COMMANDS, answers::LAB_COMMANDS].concat();
    lines.extend(daemon::commands());
    lines.retain(|line| line.contains("--json"));
    for (command, flags) in observe(Binary::Released).as_object().unwrap() {
        let start = format!("{command} ").replacen("dpillar ", "", 1);
        let is_compared = lines.iter().any(|line| line.starts_with(&start));
        assert!(flags.get("--json").is_none() || is_compared, "{command}");
    }
}
