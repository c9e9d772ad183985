#!/bin/sh
# Fuzzes each target in turn, on one core: fuzz/run.sh [SECONDS [TARGET...]]
# Needs cargo-fuzz and a C++ compiler.
set -eu
cd "$(dirname "$0")/.."
seconds=${1:-120}
targets=$(cargo fuzz list)
if [ $# -gt 1 ]; then
    shift
    targets=$*
fi

DPILLAR_CORPUS=fuzz/corpus cargo test --test fuzz seeds
for target in $targets; do
    cargo fuzz run --dev --sanitizer none "$target" -- \
        -max_total_time="$seconds" -max_len=8192 -timeout=5 -rss_limit_mb=512
done
