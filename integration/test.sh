#!/bin/sh
# Lints the project and runs every test, installing the packages that they need.
# Arguments go to `cargo test` and skip the linters: integration/test.sh --test fabric
set -eu
cd "$(dirname "$0")/.."

sudo=
if [ "$(id -u)" -ne 0 ]; then
    sudo=sudo
fi

missing=
while read -r package _; do
    case $package in '' | '#'*) continue ;; esac
    if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
        missing="$missing $package"
    fi
done <integration/packages.txt
if ! docker compose version >/dev/null 2>&1 && ! command -v docker-compose >/dev/null; then
    missing="$missing docker-compose"
fi
if [ -n "$missing" ]; then
    $sudo apt-get update -qq
    # shellcheck disable=SC2086 # one word for each package
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing
    # Debian starts these services as it installs them. The tests run their own.
    for service in prometheus bird keepalived; do
        case $missing in *"$service"*)
            [ ! -d /run/systemd/system ] || $sudo systemctl disable --now "$service"
            ;;
        esac
    done
fi

scratch=${CARGO_TARGET_DIR:-$PWD/target}/tmp
mkdir -p "$scratch"
if ! cmp -s integration/python-packages.txt "$scratch/python/installed.txt"; then
    /usr/bin/python3 -m venv "$scratch/python"
    "$scratch/python/bin/pip" install --quiet --requirement integration/python-packages.txt
    cp integration/python-packages.txt "$scratch/python/installed.txt"
fi

if [ $# -eq 0 ]; then
    # The deployment tests would otherwise all wait for this, with a core idle. If it fails here,
    # they try again and say why.
    $sudo integration/deploy/standins.sh system "$scratch/debian.tar" >/dev/null 2>&1 &
    cargo fmt --all --check
    cargo clippy --locked --workspace --all-targets --no-default-features -- -D warnings
    git ls-files '*.sh' .ci/run 'packaging/deb/p*' | xargs shellcheck
    git ls-files '*.lua' | xargs luacheck --quiet
    # Ansible refuses a standard stream that does not block, so each gets a pipe.
    report=$(LC_ALL=C.UTF-8 ansible-lint --offline crates/plan/src/rollout.yaml </dev/null 2>&1) || {
        echo "$report"
        exit 1
    }
    crates/datapath/src/kernel/bpf/build.sh --check
fi

integration/build-release.sh
# Without a guest the tests of drivers fail, and the others still run.
integration/build-guest.sh || echo 'cannot prepare the guest for the tests of drivers' >&2

wait

# The tests make network namespaces, so they run as root; the build does not.
if [ -n "$sudo" ]; then
    set -- --config "target.'cfg(all())'.runner = ['sudo', '-E', 'env', 'PATH=$PATH:/usr/sbin:/sbin']" "$@"
fi
exec cargo test --locked --workspace --exclude dpillar-fuzz --no-fail-fast "$@"
