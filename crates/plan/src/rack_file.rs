//! Finds the operator's `rack.yaml`, and leaves a template where there is none.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use dpillar_config::rack::RackFile;

use crate::error::Error;
use crate::paths::{self, RACK_COPY, RACK_FILE};

const TEMPLATE: &str = "\
# This file is yours: `dpillar plan` reads it, and never changes it. Plan again after an edit.

# The servers' host names, in the order in which the fabric is filled. Add new ones at the end, and
# keep the line of one that you retire. Give a server's NICs if they differ from the others'.
#hosts:
#  - alder
#  - birch
#  - { name: cedar, left: enp1s0, right: \"02:00:00:00:00:01\" }

# Sections of the configuration, for every server.
#settings:
#  interfaces: { left: eno1, right: eno2 }
#  hello: { interval: 50ms }
";

/// Reads the operator's file in `root`. One that is missing counts as empty, unless the earlier
/// plan came from it: all its host names and settings would then go at once.
pub fn read(root: &Path) -> Result<RackFile> {
    let (path, copy) = (root.join(RACK_FILE), root.join(RACK_COPY));
    let bytes = paths::read(&path)?;
    if bytes.is_none() && copy.exists() {
        bail!(Error::NoRackFile(path, copy));
    }
    Ok(RackFile::parse(&path, &bytes.unwrap_or_default()).map_err(Error::RackFile)?)
}

/// Reads the operator's file as it was when the plan in `root` was made.
pub fn read_copy(root: &Path) -> Result<RackFile> {
    let path = root.join(RACK_COPY);
    let bytes = paths::read(&path)?.unwrap_or_default();
    Ok(RackFile::parse(&path, &bytes).map_err(Error::EarlierConfig)?)
}

/// Writes the template, unless the operator has a file. Returns whether it did.
pub fn write_template(root: &Path) -> Result<bool> {
    let path = root.join(RACK_FILE);
    let written = match File::create_new(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        file => file.and_then(|mut file| file.write_all(TEMPLATE.as_bytes())),
    };
    written.with_context(|| format!("cannot write {}", path.display()))?;
    Ok(true)
}
