#!/bin/sh
# Records what a release writes, offers and sends, in releases/COMMIT. See docs/compatibility.md.
set -eu
cd "$(dirname "$0")/../.."

if [ $# -ne 1 ]; then
    echo "usage: $0 COMMIT" >&2
    exit 2
fi
commit=$(git rev-parse --short=7 --verify "$1^{commit}")
integration/build-release.sh "$commit"
DPILLAR_RECORD=$commit integration/test.sh --test compatibility -- --ignored --exact record::record

# The recording runs as root, since it needs network namespaces.
if [ "$(id -u)" -ne 0 ]; then
    sudo chown -R "$(id -u):$(id -g)" "integration/compatibility/releases/$commit"
fi
