#!/bin/sh
# Prepares the virtual machine that the tests of real drivers boot, as guest/ in Cargo's target
# directory. It downloads Debian 12's packages and unpacks them there. It installs nothing and needs
# no root. Delete that directory to get newer packages.
#
#   guest/vmlinuz   Debian's kernel
#   guest/root/     the guest's files: busybox and the kernel's modules
#   guest/qemu      runs qemu-system-x86_64
set -eu
script=$(realpath "$0")
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

mirror=${DEBIAN_MIRROR:-http://deb.debian.org}
# The drivers under test, the agent's serial port, what the daemon needs, spare devices and qdiscs.
modules="e1000e igb virtio_net vmxnet3 virtio_pci virtio_console tun macvlan sch_ingress cls_bpf dummy ifb
    sch_tbf sch_fq sch_fq_codel"

# Runs apt with sources, lists and a cache of its own, so that the host's stay as they are.
private_apt() {
    program=$1
    shift
    "$program" -qq -o Dir::Etc::SourceList="$guest/apt/sources.list" -o Dir::Etc::SourceParts=- \
        -o Dir::State::Lists="$guest/apt/lists" -o Dir::Cache="$guest/apt" \
        -o Debug::NoLocking=true -o APT::Sandbox::User="$(id -un)" -o Acquire::Retries=3 "$@"
}

add_source() {
    keyring=/usr/share/keyrings/debian-archive-keyring.gpg
    echo "deb [signed-by=$keyring] $mirror/$1 $2 main" >>apt/sources.list
}

read_package_lists() {
    mkdir -p apt/lists/partial apt/archives/partial
    add_source debian bookworm
    add_source debian-security bookworm-security
    private_apt apt-get update --error-on=any
}

unpack_kernel() {
    private_apt apt-cache depends linux-image-amd64 >dependencies
    private_apt apt-get download "$(awk '$1 == "Depends:" { print $2; exit }' dependencies)"
    dpkg-deb -x linux-image-*.deb kernel
    mv kernel/boot/vmlinuz-* vmlinuz
    version=$(ls kernel/lib/modules)
    depmod -b kernel "$version"
    mkdir -p "root/lib/modules/$version"
    cp "kernel/lib/modules/$version"/modules.builtin* "root/lib/modules/$version"
    touch "root/lib/modules/$version/modules.order"
    # shellcheck disable=SC2086 # one word for each module
    modprobe -d kernel -S "$version" --show-depends -a $modules >needed
    awk '$1 == "insmod" { print $2 }' needed | sort -u | xargs cp -t "root/lib/modules/$version"
    depmod -b root "$version"
    rm -r kernel dependencies needed ./*.deb
}

unpack_busybox() {
    private_apt apt-get download busybox-static
    dpkg-deb -x busybox-static_*.deb busybox
    install -D busybox/bin/busybox root/bin/busybox
    rm -r busybox ./*.deb
}

# Only the QEMU in backports has igb. Installing either QEMU could remove or replace the host's own
# QEMU packages, so it too is only unpacked, with the libraries that the host lacks.
unpack_qemu() {
    add_source debian bookworm-backports
    suite=bookworm-backports
    if ! private_apt apt-get update --error-on=any; then
        echo "without $suite, QEMU is too old for the test of igb" >&2
        suite=bookworm
    fi
    private_apt apt-get install --download-only --reinstall --no-install-recommends -t $suite \
        qemu-system-x86 qemu-system-common qemu-system-data seabios
    for package in apt/archives/*.deb; do
        dpkg-deb -x "$package" emulator
    done
    cat >qemu <<'END'
#!/bin/sh
root=$(dirname "$0")/emulator
export LD_LIBRARY_PATH="$root/usr/lib/x86_64-linux-gnu:$root/lib/x86_64-linux-gnu"
export QEMU_MODULE_DIR="$root/usr/lib/x86_64-linux-gnu/qemu"
exec "$root/usr/bin/qemu-system-x86_64" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" "$@"
END
    chmod +x qemu
}

if [ "$(dpkg --print-architecture)" != amd64 ]; then
    echo "the guest runs this host's programs, so the host must be amd64" >&2
    exit 1
fi
mkdir -p "${CARGO_TARGET_DIR:-target}"
guest=$(realpath "${CARGO_TARGET_DIR:-target}")/guest
# The guest is made again only if this script has changed, or did not finish.
if cmp -s "$script" "$guest/built-by"; then
    exit
fi

rm -rf "$guest"
mkdir "$guest"
cd "$guest"
read_package_lists
unpack_kernel
unpack_busybox
unpack_qemu
rm -r apt
cp "$script" built-by
