#!/bin/sh
# Builds the Debian package, and prints its path. Needs dpkg-dev.
#   BINARY     package this binary, instead of making a release build
#   REVISION   the package's revision, 1 by default
#   OUT        where to put the package, target/debian by default
set -eu
umask 022
root=$(cd "$(dirname "$0")/../.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
out=${OUT:-$target/debian}

if [ -z "${BINARY:-}" ]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$target"
    BINARY=$target/release/dpillar
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/debian/dpillar
dpillar=$tree/usr/bin/dpillar
share=$tree/usr/share

install -D "$BINARY" "$dpillar"
strip "$dpillar"
install -Dm644 "$root/systemd/dpillar.service" "$tree/lib/systemd/system/dpillar.service"
install -Dm644 "$root/systemd/dpillar.sysusers" "$tree/usr/lib/sysusers.d/dpillar.conf"
install -Dm644 "$root/systemd/kernel-path.conf" "$share/dpillar/kernel-path.conf"
install -dm700 "$tree/etc/dpillar/keys"

# The example stays out of /etc: a rack of servers that all took its identity would be no fabric.
mkdir -p "$share/doc/dpillar"
cp -R --no-preserve=mode "$root/config" "$share/doc/dpillar/examples"
cp -R --no-preserve=mode "$root/README.md" "$root/CHANGELOG.md" "$root/docs" "$share/doc/dpillar"
{
    printf 'dpillar is under the MIT licence below or, at your option, the Apache License 2.0\n'
    printf 'in /usr/share/common-licenses/Apache-2.0.\n\n'
    cat "$root/LICENSE-MIT"
} >"$share/doc/dpillar/copyright"

"$dpillar" man --out "$share/man/man1" >/dev/null
"$dpillar" man --section 5 --out "$share/man/man5" >/dev/null
gzip -9n "$share"/man/man*/*
completions() {
    mkdir -p "$(dirname "$share/$2")"
    "$dpillar" completions "$1" >"$share/$2"
}
completions bash bash-completion/completions/dpillar
completions zsh zsh/vendor-completions/_dpillar
completions fish fish/vendor_completions.d/dpillar.fish

# dpkg-shlibdeps wants a control file, but reads nothing from it that matters here.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$dpillar")
# In Debian's order of versions, a tilde marks one that comes before its release.
version=$("$dpillar" --version | sed 's/.* //; s/-/~/')-${REVISION:-1}
architecture=$(dpkg --print-architecture)

install -Dt "$tree/DEBIAN" "$root"/packaging/deb/postinst "$root"/packaging/deb/prerm "$root"/packaging/deb/postrm
(cd "$tree" && find lib usr -type f -exec md5sum {} +) >"$tree/DEBIAN/md5sums"
cat >"$tree/DEBIAN/control" <<END
Package: dpillar
Version: $version
Architecture: $architecture
Maintainer: the dpillar authors
Section: net
Priority: optional
Installed-Size: $(du -sk "$tree" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, init-system-helpers, iproute2, systemd (>= 251)
Description: daemon for DPillar datacenter fabrics
 In a DPillar network, servers with two NICs forward each other's traffic
 between plain Ethernet switches. This package has the daemon, its systemd
 unit, and the commands that plan and diagnose a fabric.
END

mkdir -p "$out"
package=$out/dpillar_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$tree" "$package" >&2
echo "$package"
