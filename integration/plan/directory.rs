//! What a plan may overwrite or remove in its directory, and how it keeps the key.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::json;

use crate::workdir::{KEY, SMALL, Workdir};

#[test]
fn nothing_is_overwritten_without_force() {
    let workdir = Workdir::new();
    workdir.write("rack/hosts", "mine");
    workdir.refused(SMALL, "rack/hosts, so nothing was written");
    workdir.ok(&format!("{SMALL} --force"));
    assert_eq!(workdir.read("rack/edited/hosts"), "mine");
    workdir.refused(SMALL, "--force");
    workdir.write("other/wiring.svg/inside", "mine");
    workdir.refused("plan -n 4 -k 2 --out other --force", "it is a directory");
    workdir.refused(
        "plan -n 4 -k 2 --out rack/hosts --force",
        "needs a directory",
    );
}

#[test]
fn force_removes_only_what_a_plan_wrote() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 3 --out rack");
    let (key, copy) = (
        workdir.read(KEY),
        workdir.read("rack/servers/dp-2-111.yaml"),
    );
    workdir.write("rack/servers/dp-9-999.yaml", &copy);
    workdir.write("precious", "mine");
    fs::remove_file(workdir.path("rack/hosts")).unwrap();
    symlink("../precious", workdir.path("rack/hosts")).unwrap();
    let (report, warnings) = workdir.ok(&format!("{SMALL} --force"));
    assert!(report.contains("removed: 24"), "{report}");
    assert!(warnings.contains("dp-9-999.yaml"), "{warnings}");
    assert_eq!(workdir.files("rack/servers").len(), 8 + 1);
    assert_eq!(workdir.read("rack/servers/dp-9-999.yaml"), copy);
    assert_eq!(workdir.read("precious"), "mine");
    assert_eq!(workdir.read(KEY), key);

    workdir.ok(&format!("{SMALL} --force --no-key"));
    assert_eq!(
        workdir.yaml("rack/servers/dp-0-00.yaml")["auth"],
        json!({ "accept_unsigned": true })
    );
    assert_eq!(workdir.read(KEY), key);
    for listed in ["../precious", "keys/fabric.key"] {
        workdir.write("rack/.dpillar-plan", listed);
        workdir.refused(&format!("{SMALL} --force"), "no plan writes");
    }
}

#[test]
fn keys_are_private_and_never_replaced() {
    let workdir = Workdir::new();
    workdir.ok("keygen mine.key");
    workdir.ok(&format!("{SMALL} --key mine.key"));
    workdir.ok(&format!("{SMALL} --key mine.key --force"));
    assert_eq!(workdir.read(KEY), workdir.read("mine.key"));
    workdir.ok("plan -n 4 -k 2 --out second");
    for key in [KEY, "second/keys/fabric.key"] {
        let mode = fs::metadata(workdir.path(key))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o600);
    }
    workdir.refused(
        &format!("{SMALL} --force --key second/keys/fabric.key"),
        "another key",
    );
    workdir.refused("plan -n 4 -k 2 --out third --key absent", "cannot read it");
    workdir.refused(
        "plan -n 4 -k 2 --out third --key rack/parts.csv",
        "64 hexadecimal digits",
    );
    workdir.ok("plan -n 4 -k 2 --out third --no-key");
    assert!(!workdir.path("third/keys").exists());

    // As a server has them, the key is found beside the configuration.
    workdir.write(
        "rack/dpillar.yaml",
        &workdir.read("rack/servers/dp-0-00.yaml"),
    );
    assert_eq!(workdir.ok("check --config rack/dpillar.yaml").1, "");
}
