//! The public Rust API: each release has a program that uses all of it, and a list of its items.

#[path = "releases/991be48/program/main.rs"]
mod first_program;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::release::{Release, file_names, repository, target_directory};
use dpillar_testing::succeeded;

const FIXTURE: &str = "api.txt";
/// The crates that a program may name: this one, and those whose types and traits its API shows.
const CRATES: [&str; 3] = ["dpillar", "ipnet", "serde"];
/// A program's `implements!` checks these for every type.
const AUTO_TRAITS: [&str; 5] = ["RefUnwindSafe", "Send", "Sync", "Unpin", "UnwindSafe"];
/// rustdoc lists these, but no program on stable Rust can name them.
const UNSTABLE_TRAITS: [&str; 3] = ["Freeze", "StructuralPartialEq", "UnsafeUnpin"];

/// Runs Cargo on a package's library, with the dependencies that are built already.
fn cargo(package: &Path, arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO"));
    command
        .args(arguments.split(' '))
        .args(["--lib", "--locked"]);
    command.arg("--target-dir").arg(target_directory());
    // The tests may run through sudo, and must leave no files of root's in a user's directory.
    let owner = fs::metadata(target_directory()).unwrap();
    command.uid(owner.uid()).gid(owner.gid());
    succeeded(command.current_dir(package).output().unwrap())
}

/// A compiler for a release's program, against the library as `cargo_command` builds it for a user.
fn rustc(release: &Release, package: &Path, cargo_command: &str) -> Command {
    let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
    rustc.arg(release.path("program/main.rs"));
    rustc.args(["--edition=2024", "-L"]);
    rustc.arg(target_directory().join("debug/deps"));
    for line in cargo(package, &format!("{cargo_command} --message-format=json")).lines() {
        let message: Value = serde_json::from_str(line).unwrap();
        let name = message["target"]["name"].as_str().unwrap_or_default();
        if message["reason"] == "compiler-artifact" && CRATES.contains(&name) {
            let features = message["features"].as_array().unwrap();
            assert!(!features.contains(&"internals".into()));
            let file = message["filenames"][0].as_str().unwrap();
            rustc.args(["--extern", &format!("{name}={file}")]);
        }
    }
    rustc
}

/// This test binary has the feature `internals`, which could hide the loss of a public item. So
/// the library is checked once more without it, which takes far less time than building it.
#[test]
fn the_programs_compile_against_the_library_that_users_get() {
    for release in Release::all() {
        let directory = TempDir::new().unwrap();
        let mut rustc = rustc(&release, repository(), "check");
        rustc.args(["--emit=metadata", "--out-dir"]);
        assert_compiles(rustc.arg(directory.path()));
    }
}

#[test]
fn the_programs_get_the_same_results() {
    first_program::main();
}

#[test]
fn the_first_program_builds_and_runs_with_its_own_release() {
    let (release, directory) = (Release::first(), TempDir::new().unwrap());
    let program = directory.path().join("program");
    let mut rustc = rustc(&release, &release.source(), "build");
    assert_compiles(rustc.arg("-o").arg(&program));
    succeeded(Command::new(program).output().unwrap());
}

#[track_caller]
fn assert_compiles(rustc: &mut Command) {
    let output = rustc.output().unwrap();
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{messages}");
}

#[test]
fn each_program_names_every_item_of_its_release() {
    for release in Release::all() {
        let directory = release.path("program");
        let read = |name| fs::read_to_string(directory.join(name)).unwrap();
        let source: String = file_names(&directory).into_iter().map(read).collect();
        let code = source.lines().filter(|line| !line.trim().starts_with("//"));
        let code = code.collect::<Vec<_>>().join("\n");
        let items = fs::read_to_string(release.path(FIXTURE)).unwrap();
        assert!(items.lines().any(|item| item == "Fabric::new"));
        let unused: Vec<_> = items.lines().filter(|item| !uses(&code, item)).collect();
        assert!(unused.is_empty(), "{directory:?} lacks {unused:#?}");
    }
}

/// `item` is such as `Fabric`, `Fabric::new`, `Header.hops` or `Port: Hash`.
fn uses(code: &str, item: &str) -> bool {
    let Some((name, bound)) = item.split_once(": ") else {
        return has_word(code, item);
    };
    let start = format!("implements!({name}: ");
    let mut lists = code.lines().filter_map(|it| it.trim().strip_prefix(&start));
    lists.any(|list| AUTO_TRAITS.contains(&bound) || has_word(list, bound))
}

fn has_word(text: &str, word: &str) -> bool {
    let in_word = |character: char| character.is_alphanumeric() || character == '_';
    text.match_indices(word).any(|(at, _)| {
        !text[..at].ends_with(in_word) && !text[at + word.len()..].starts_with(in_word)
    })
}

/// Lists the release's public items, from the pages that rustdoc writes for it. Those have no
/// anchor for the field of a tuple variant, so only the variant is listed.
pub fn record(release: &Release) {
    cargo(&release.source(), "doc --no-deps");
    let pages = target_directory().join("doc/dpillar");
    let mut items = BTreeSet::new();
    let all = fs::read_to_string(pages.join("all.html")).unwrap();
    // Each item's page has a name such as `topology/struct.Fabric.html`.
    for link in attributes(&all, "href").filter(|link| !link.starts_with(['.', '#'])) {
        if let [_, name, "html"] = link.split('.').collect::<Vec<_>>()[..] {
            items.insert(name.to_owned());
            let page = fs::read_to_string(pages.join(link)).unwrap();
            items.extend(members_on_page(name, &page));
        }
    }
    for module in file_names(&pages) {
        if let Ok(page) = fs::read_to_string(pages.join(module).join("index.html")) {
            let anchors = attributes(&page, "id");
            items.extend(anchors.filter_map(|it| Some(it.strip_prefix("reexport.")?.into())));
        }
    }
    let lines: String = items.into_iter().map(|item| item + "\n").collect();
    fs::write(release.path(FIXTURE), lines).unwrap();
}

/// A type's own members come first on its page, then its traits, and last the blanket traits that
/// every such type has.
fn members_on_page(name: &str, page: &str) -> Vec<String> {
    let anchors: Vec<_> = attributes(page, "id").collect();
    let until = |ends: &[&str]| {
        let end = anchors.iter().position(|anchor| ends.contains(anchor));
        &anchors[..end.unwrap_or(anchors.len())]
    };
    let mut members = Vec::new();
    for anchor in until(&["trait-implementations", "synthetic-implementations"]) {
        members.push(match anchor.split('.').collect::<Vec<_>>()[..] {
            ["structfield", field] => format!("{name}.{field}"),
            ["variant", variant, "field", field] => format!("{name}::{variant}.{field}"),
            ["variant" | "method" | "associatedconstant", member] => format!("{name}::{member}"),
            _ => continue,
        });
    }
    for anchor in until(&["blanket-implementations"]) {
        let parts = anchor
            .strip_prefix("impl-")
            .and_then(|it| it.split_once("-for-"));
        if let Some((bound, implementor)) = parts.filter(|it| !UNSTABLE_TRAITS.contains(&it.0)) {
            let bound = bound.replace("%3C", "<").replace("%3E", ">");
            members.push(format!("{implementor}: {bound}"));
        }
    }
    members
}

fn attributes<'a>(html: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    let after: Vec<_> = html.split(&format!(" {name}=\"")).skip(1).collect();
    after.into_iter().filter_map(|rest| rest.split('"').next())
}
