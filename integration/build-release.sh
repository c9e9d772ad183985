#!/bin/sh
# Builds a release from git history, for the tests that mix it with today's daemon.
# Without an argument that is the first release, as debug/dpillar-released in Cargo's target
# directory. Given a later one, it builds debug/dpillar-COMMIT. Its source is in release-COMMIT.
set -eu
cd "$(dirname "$0")/.."

first=991be48
release=${1:-$first}
binary=dpillar-$release
[ "$release" != $first ] || binary=dpillar-released
mkdir -p "${CARGO_TARGET_DIR:-target}"
target=$(realpath "${CARGO_TARGET_DIR:-target}")
source=$target/release-$release
if [ -e "$source/built" ] && [ -e "$target/debug/$binary" ]; then
    exit 0
fi

if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    echo "commit $release is not in this clone; if the clone is shallow, run: git fetch --unshallow" >&2
    exit 1
fi
mkdir -p "$source"
git archive "$release" | tar -x -C "$source"
# Sharing the target directory reuses the dependencies that are built already. The binary's name
# and a profile of its own keep Cargo from taking the release's files for today's.
cat >>"$source/Cargo.toml" <<TOML

[[bin]]
name = "$binary"
path = "src/main.rs"

[profile.dev.package.dpillar]
incremental = false

[workspace]
TOML
cargo build --locked --manifest-path "$source/Cargo.toml" --target-dir "$target"
touch "$source/built"
