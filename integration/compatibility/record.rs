//! Writes a release's fixtures. `record.sh` runs it.

use std::fs;

use crate::release::{Binary, Release};
use crate::{answers, commands, daemon, frames, stored};

#[test]
#[ignore = "it writes fixtures: run integration/compatibility/record.sh COMMIT"]
fn record() {
    let commit = std::env::var("DPILLAR_RECORD").expect("record.sh names the release");
    let release = Release { commit };
    let binary = Binary::of(&release);
    let directory = release.path("");
    assert!(
        !release.path(stored::KEY_FILE).exists(),
        "{directory:?} is recorded already, and a release's fixtures never change"
    );
    fs::create_dir_all(directory).unwrap();
    stored::record(&release, &binary);
    release.write(commands::FIXTURE, &commands::observe(&binary));
    release.write(answers::FIXTURE, &answers::observe(&binary));
    release.write(answers::LAB, &answers::observe_lab(&binary));
    daemon::record(&release, &binary);
    frames::record(&release, &binary);
    crate::api::record(&release);
}
