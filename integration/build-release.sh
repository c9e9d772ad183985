#!/bin/sh
# Builds the last release from git's history, as debug/dpillar-released in Cargo's target directory.
# The tests compare today's binary with that one, and mix the two in fabrics.
set -eu
cd "$(dirname "$0")/.."

release=1ecfff1
mkdir -p "${CARGO_TARGET_DIR:-target}"
target=$(realpath "${CARGO_TARGET_DIR:-target}")
source=$target/release-$release
if [ -e "$source/built" ] && [ -e "$target/debug/dpillar-released" ]; then
    exit 0
fi

if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    echo "commit $release is not in this clone; if the clone is shallow, run: git fetch --unshallow" >&2
    exit 1
fi
mkdir -p "$source"
git archive "$release" | tar -x -C "$source"

# With today's profile and features, the dependencies that are compiled already serve the release
# too. The binary's own name keeps it from replacing today's.
sed -i '/^\[profile\.dev/,/^$/d' "$source/Cargo.toml"
{
    echo
    sed -n '/^\[profile\.dev/,/^$/p' Cargo.toml | grep -v '^dpillar'
    echo "[target.'cfg(unix)'.dependencies]"
    grep -E '^(getrandom|nix|once_cell) = ' Cargo.toml
    cat <<'TOML'

[profile.dev.package.dpillar]
debug-assertions = false
incremental = false

[[bin]]
name = "dpillar-released"
path = "src/main.rs"
TOML
} >>"$source/Cargo.toml"
cargo build --manifest-path "$source/Cargo.toml" --target-dir "$target"
touch "$source/built"
