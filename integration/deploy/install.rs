//! `cargo install`, on the dependencies that are compiled already.

use std::path::Path;
use std::process::Command;

use crate::{ROOT, ok, standins, target};

/// The Compose test installs from a path, since the Dockerfile does.
#[test]
#[ignore = "long: it compiles the workspace again"]
fn cargo_installs_from_git_a_binary_that_runs_the_demo() {
    let scratch = tempfile::tempdir().unwrap();
    // In a copy, since the binary that the other tests run would be replaced.
    let warm = scratch.path().join("target");
    ok(standins("target").arg(target()).arg(&warm));
    let repository = scratch.path().join("dpillar.git");
    commit_the_checkout(&repository);
    let url = format!("file://{}", repository.display());

    let (mut install, root) = (cargo(), scratch.path().join("installed"));
    install.args(["install", "--locked", "--debug", "--git", &url, "dpillar"]);
    install.arg("--target-dir").arg(&warm);
    install.arg("--root").arg(&root);
    ok(install.current_dir(&scratch).env("CARGO_INCREMENTAL", "0"));

    let mut demo = Command::new(root.join("bin/dpillar"));
    let report = ok(demo.args(["lab", "demo"]).current_dir(&root));
    for line in ["all 552 pairs answer", "hash checked", "Cleaned up"] {
        assert!(report.contains(line), "{report}");
    }
}

/// Cargo, with its clones of git repositories in memory, where they go when it ends.
fn cargo() -> Command {
    let script = r#"clones=${CARGO_HOME:-$HOME/.cargo}/git
        mkdir -p "$clones" && mount -t tmpfs tmpfs "$clones" && exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script, "sh", env!("CARGO")]);
    command
}

/// Makes a repository of the files as they are now, less those that git ignores.
fn commit_the_checkout(repository: &Path) {
    ok(Command::new("git").args(["init", "--bare"]).arg(repository));
    let commit = "-c user.name=test -c user.email=test@example.invalid commit -m snapshot";
    for arguments in ["add --all", commit] {
        let mut git = Command::new("git");
        git.args(arguments.split(' ')).current_dir(ROOT);
        git.env("GIT_DIR", repository).env("GIT_WORK_TREE", ROOT);
        ok(git.env("GIT_CONFIG_GLOBAL", "/dev/null"));
    }
}
