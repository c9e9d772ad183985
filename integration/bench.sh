#!/bin/sh
# Measures the daemon beside the kernel. It takes about two hours; see --help for the parts.
# The packages that it needs are those that integration/test.sh installs.
set -eu
cd "$(dirname "$0")/.."

runner="['env']"
if [ "$(id -u)" -ne 0 ]; then
    runner="['sudo', '-E', 'env', 'PATH=$PATH:/usr/sbin:/sbin']"
fi
exec cargo bench --locked --config "target.'cfg(all())'.runner = $runner" --bench speed -- "$@"
