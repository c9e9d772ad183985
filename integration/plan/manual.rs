//! Man pages and shell completions.

use std::collections::BTreeSet;

use crate::workdir::{Workdir, between};

#[test]
fn every_command_has_a_man_page_and_completions() {
    let workdir = Workdir::new();
    let help = workdir.ok("--help").0;
    let listed = between(&help, "Commands:\n", "\n\n").lines();
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: BTreeSet<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains("plan"));
    workdir.ok("man --out man1");
    for name in &names {
        let page = workdir.read(&format!("man1/dpillar-{name}.1"));
        assert!(
            page.contains(".SH SYNOPSIS") && !page.contains("EXTRA"),
            "{page}"
        );
    }
    assert!(
        workdir
            .read("man1/dpillar.1")
            .contains(".SH EXAMPLES\n.nf\ndpillar ")
    );
    workdir.ok("man --section 5 --out man5");
    assert!(
        workdir
            .read("man5/dpillar.yaml.5")
            .contains("hello.interval")
    );
    assert!(workdir.read("man1/dpillar.1").contains("dpillar\\-plan(1)"));
    for shell in ["bash", "zsh", "fish"] {
        let script = workdir.ok(&format!("completions {shell}")).0;
        assert!(names.iter().all(|name| script.contains(name)), "{shell}");
        assert!(script.contains("host-prefix"), "{shell}");
    }
    workdir.refused("completions csh", "bash");
}
