//! Where a plan keeps its files, and how one of them is read.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, bail};
use dpillar_config::file;

use crate::error::Error;

/// The subdirectory that holds the servers' configurations.
pub const SERVERS_DIRECTORY: &str = "servers";
/// The list of the cables that a plan adds to the earlier one.
pub const NEW_CABLES: &str = "new-cables.csv";
/// The operator's own file, which a plan reads and never replaces.
pub const RACK_FILE: &str = "rack.yaml";
/// The copy of that file as it was when the plan was made, by which its settings are told from edits.
pub const RACK_COPY: &str = ".dpillar-rack.yaml";
/// The subdirectory that holds the keys, both in a plan and beside a server's configuration.
pub const KEYS_DIRECTORY: &str = "keys";
/// The key that a plan makes.
pub const KEY_FILE: &str = "keys/fabric.key";
/// The systemd drop-in that grants the capabilities for the kernel path.
pub const DROP_IN: &str = "kernel-path.conf";
/// The largest file that is read: more than the inventory of the largest plan.
const MAX_BYTES: usize = 128 << 20;

/// The copy of a key that containers mount. Root in a container may not read another user's private
/// file, so this copy is readable by all, inside a private directory.
pub fn mounted_key(key: &str) -> String {
    match key {
        KEY_FILE => format!("{KEYS_DIRECTORY}/mounted.key"),
        _ => format!("{key}.mounted"),
    }
}

/// Refuses a directory, a pipe or a device where the plan has a file.
pub fn check_ordinary(path: &Path) -> Result<(), Error> {
    file::check_ordinary(path).map_err(|error| Error::Obstructed {
        path: path.into(),
        cause: error.to_string(),
    })
}

/// Reads one of the plan's files, if it exists.
pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    check_ordinary(path)?;
    match file::read(path, MAX_BYTES) {
        Ok(bytes) if bytes.len() > MAX_BYTES => bail!(Error::Obstructed {
            path: path.into(),
            cause: "it is over the limit of 128 MiB, and so no plan's: move it away".into(),
        }),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        read => read
            .map(Some)
            .with_context(|| format!("cannot read {}", path.display())),
    }
}
