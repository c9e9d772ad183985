#!/bin/sh
# Compiles the kernel programs into dpillar.bpf.o, which is committed so that `cargo install` needs
# no clang. The same compiler gives the same bytes, in any directory.
#   build.sh           writes the object
#   build.sh --check   fails unless the committed object comes from the source, and lints the source
set -eu
cd "$(dirname "$0")"

# The limit on a function's stack is that of Linux 6.1: see base.h.
flags="-target bpfel -mcpu=v3 -std=gnu17 -O2 -g -Wall -Wextra -Werror -Wframe-larger-than=256
    -fdebug-compilation-dir=. -I/usr/include/$(uname -m)-linux-gnu"
object=$(mktemp)
trap 'rm -f "$object"' EXIT
# shellcheck disable=SC2086 # one word for each flag
clang-14 $flags -c dpillar.bpf.c -o "$object"
# This removes DWARF, and keeps the BTF that describes the maps and their structures.
llvm-strip-14 --strip-debug "$object"

if [ "${1:-}" != --check ]; then
    cat "$object" >dpillar.bpf.o
    exit
fi
if ! cmp -s "$object" dpillar.bpf.o; then
    echo "dpillar.bpf.o does not come from this source: run $0, and commit the result" >&2
    exit 1
fi
benchmark=../../../../../integration/bench/speed/traffic.bpf.c
clang-format-14 --style=file:.clang-format --dry-run --Werror ./*.c ./*.h "$benchmark"
# shellcheck disable=SC2086 # one word for each flag
clang-tidy-14 --quiet --config-file=.clang-tidy dpillar.bpf.c "$benchmark" -- $flags
