#!/bin/sh
# Builds the daemon as it was released, from git history, for the tests that mix it with this one.
# The binary is debug/dpillar-released in Cargo's target directory.
set -eu
cd "$(dirname "$0")/.."

release=991be48
mkdir -p "${CARGO_TARGET_DIR:-target}"
target=$(realpath "${CARGO_TARGET_DIR:-target}")
source=$target/release-$release
if [ ! -e "$source/built" ] || [ ! -e "$target/debug/dpillar-released" ]; then
    mkdir -p "$source"
    git archive "$release" | tar -x -C "$source"
    # Under another name it can share the dependencies that are built already.
    printf '\n[[bin]]\nname = "dpillar-released"\npath = "src/main.rs"\n[workspace]\n' >>"$source/Cargo.toml"
    cargo build --locked --manifest-path "$source/Cargo.toml" --target-dir "$target"
    touch "$source/built"
fi
