#!/bin/sh
# Makes what the deployment tests use in place of images from a registry.
#   standins.sh system ARCHIVE               a small Debian of this machine's release, unless it is there
#   standins.sh target TARGET COPY           a target directory with TARGET's compiled dependencies
#   standins.sh builder ARCHIVE TARGET NAME  an image of that system, the toolchain and the dependencies
set -eu

PACKAGES=systemd,iproute2,iputils-ping,strace,python3,gcc,libc6-dev

system() {
    # shellcheck disable=SC1091 # the machine's own file
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    if [ -e "$1" ] && [ "$(cat "$1.recipe")" = "$suite $PACKAGES" ]; then
        return
    fi
    work=$(mktemp -d)
    trap 'rm -rf --one-file-system "$work"' EXIT
    # It mounts /proc, which must not outlast it. dpkg's syncs would take half of its time.
    unshare --mount sh -ec "
        mount -t tmpfs -o mode=755,dev,exec tmpfs '$work'
        debootstrap --variant=minbase --include=$PACKAGES '$suite' '$work'
        : >'$work/etc/machine-id'
        tar -C '$work' --one-file-system -cf '$1.part' --exclude='./var/cache/apt/*' \
            --exclude='./var/lib/apt/lists/*' --exclude='./usr/share/locale/*' ."
    echo "$suite $PACKAGES" >"$1.recipe"
    mv "$1.part" "$1"
}

# Archives the compiled libraries under the name $2. They keep their ages, by which Cargo tells
# whether the workspace's crates are out of date.
# An .rmeta without an .rlib is the linter's.
dependencies() (
    cd "$1"
    {
        find debug/.fingerprint debug/build -mindepth 1 -maxdepth 1
        find debug/deps -name '*.d' -o -name '*.so'
        find debug/deps -name '*.rlib' | sed 'p; s/rlib$/rmeta/'
    } | tar -c --files-from=- --ignore-failed-read --transform="s,^,$2/,S"
)

target() {
    mkdir -p "$2"
    dependencies "$1" . | tar -C "$2" -x
}

builder() {
    # Cargo knows a dependency by the path of its source, so its home stays where it is.
    home=${CARGO_HOME:-$HOME/.cargo}
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    mkdir "$work/.cargo"
    printf '%s\n' '[build]' 'target-dir = "/warm"' '[net]' 'offline = true' >"$work/.cargo/config.toml"
    all=$work/all.tar
    dependencies "$2" warm >"$all"
    tar -Af "$all" "$1"
    tar -rf "$all" -C "$work" .cargo
    tar -rf "$all" -C "$(rustc --print sysroot)" --transform='s,^,rust/,S' bin/cargo bin/rustc lib
    # The sources for Windows would be half of the registry's bytes.
    tar -rf "$all" -C / --ignore-failed-read --no-wildcards-match-slash \
        --exclude='src/*/windows[-_]*' --exclude='src/*/winapi*' "${home#/}/registry" "${home#/}/config.toml"
    docker import --change "ENV CARGO_HOME=$home PATH=/rust/bin:/usr/bin" \
        --change "ENV CARGO_INCREMENTAL=${CARGO_INCREMENTAL:-1}" \
        --change "LABEL builder=$3" "$all" "$3"
}

case $1 in system | target | builder) "$@" ;; *) exit 2 ;; esac
