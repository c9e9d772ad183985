#!/bin/sh
# Lints the project and runs its tests, installing the packages that they need.
#   test.sh                          the linters and the short tests, as CI does
#   test.sh --test fabric [FILTER]   some short tests: the arguments go to `cargo test`
#   test.sh --long                   every long suite
#   test.sh --long SUITE [FILTER]    one of them: deploy, drivers, labs, soak or sweeps
set -eu
cd "$(dirname "$0")/.."

LONG_SUITES="deploy drivers labs soak sweeps"
# These keep few daemons running, and so may run beside the other suites.
LIGHT_SUITES="deploy monitoring analyze fuzz links plan"

scratch=${CARGO_TARGET_DIR:-$PWD/target}/tmp
mkdir -p "$scratch"
timings=$(mktemp)
trap 'cat "$timings"; rm "$timings"' EXIT

sudo=
if [ "$(id -u)" -ne 0 ]; then
    sudo=sudo
    # This asks for the password while nothing else writes to the terminal.
    sudo true
fi

# Runs a stage, and notes how long it took. The notes are printed at the end.
timed() (
    stage=$* start=$(date +%s)
    # shellcheck disable=SC2317 # the trap calls it
    note() { printf '%5d s  %s\n' $(($(date +%s) - start)) "$stage" >>"$timings"; }
    trap 'wait; note' EXIT
    "$@"
)

install_debian_packages() {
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
    [ -n "$missing" ] || return 0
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
}

install_python_packages() {
    cmp -s integration/python-packages.txt "$scratch/python/installed.txt" && return
    /usr/bin/python3 -m venv "$scratch/python"
    "$scratch/python/bin/pip" install --quiet --no-compile --requirement integration/python-packages.txt
    cp integration/python-packages.txt "$scratch/python/installed.txt"
}

# The deployment tests would otherwise all wait for this, with a core idle. If it fails here, they
# try again and say why.
bootstrap_debian() {
    $sudo integration/deploy/standins.sh system "$scratch/debian.tar" >/dev/null 2>&1 || true
}

lint_rust() {
    cargo fmt --all --check
    # Without its default feature, the fuzzers' crate needs no C++ compiler.
    cargo clippy --locked --workspace --all-targets --no-default-features -- -D warnings
}

lint_other_languages() {
    git ls-files '*.sh' .ci/run 'packaging/deb/p*' | xargs shellcheck
    git ls-files '*.lua' | xargs luacheck --quiet
    # Ansible refuses a standard stream that does not block, so each gets a pipe.
    report=$(LC_ALL=C.UTF-8 ansible-lint --offline crates/plan/src/rollout.yaml </dev/null 2>&1) || {
        echo "$report"
        exit 1
    }
    crates/datapath/src/kernel/bpf/build.sh --check
}

# The tests make network namespaces, so they run as root; the build does not.
cargo_test() {
    if [ -n "$sudo" ]; then
        set -- --config "target.'cfg(all())'.runner = ['sudo', '-E', 'env', 'PATH=$PATH:/usr/sbin:/sbin']" "$@"
    fi
    cargo test --locked --workspace --exclude dpillar-fuzz --no-fail-fast "$@"
}

# Runs each suite, even if one fails.
test_each() {
    status=0
    for suite in "$@"; do
        case $suite in
        lib | doc) timed cargo_test "--$suite" || status=1 ;;
        *) timed cargo_test --test "$suite" || status=1 ;;
        esac
    done
    return $status
}

# Most tests of daemons wait for timers. More of those at once would only have more idle daemons
# take the processor, so the light suites fill the gaps. Their output comes last.
short_tests() {
    status=0
    others=$(sed -n '/^\[\[test]]/{n;s/name = "\(.*\)"/\1/p}' Cargo.toml | grep -vxF "$(echo "$LIGHT_SUITES" | tr ' ' '\n')")
    # shellcheck disable=SC2086 # one word for each suite
    test_each $LIGHT_SUITES lib doc >"$scratch/light-suites.log" 2>&1 &
    light=$!
    export RUST_TEST_THREADS="${RUST_TEST_THREADS:-$(($(nproc) + 1))}"
    # shellcheck disable=SC2086 # one word for each suite
    test_each $others || status=1
    wait $light || status=1
    cat "$scratch/light-suites.log"
    return $status
}

# A suite's long tests are those that are marked `#[ignore]`.
long_suite() {
    suite=$1
    shift
    case $suite in
    sweeps) cargo_test --lib -- --ignored "$@" ;;
    drivers)
        integration/build-guest.sh
        cargo_test --test drivers -- --ignored --nocapture "${@:-every_mode}"
        ;;
    labs) cargo_test --test fabric --test failures --test setup -- --ignored --test-threads 1 "$@" ;;
    deploy | soak) cargo_test --test "$suite" -- --ignored --nocapture "$@" ;;
    *)
        echo "there is no long suite $suite: choose from $LONG_SUITES" >&2
        exit 2
        ;;
    esac
}

# The packages come from the network while the compiler has the processor.
lint_and_run_short_tests() {
    (
        timed install_debian_packages
        timed bootstrap_debian &
        timed install_python_packages
        timed lint_other_languages
        wait
    ) </dev/null &
    preparation=$!
    timed cargo_test --no-run
    timed lint_rust
    wait $preparation
    timed integration/build-release.sh
    timed short_tests
}

if [ $# -eq 0 ]; then
    timed lint_and_run_short_tests
    exit
fi

install_debian_packages
install_python_packages
integration/build-release.sh
if [ "$1" != --long ]; then
    cargo_test "$@"
elif [ $# -gt 1 ]; then
    shift
    timed long_suite "$@"
else
    failed=
    for suite in $LONG_SUITES; do
        timed long_suite "$suite" || failed="$failed $suite"
    done
    [ -z "$failed" ] || {
        echo "these suites failed:$failed" >&2
        exit 1
    }
fi
