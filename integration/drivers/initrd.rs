//! The guest's only file system: what `integration/build-guest.sh` has unpacked, and programs
//! copied from this host.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::agent;
use dpillar_testing::{dpillar_binary, succeeded};

/// The guest's first process. It ends by becoming the agent, with the kernel's last arguments.
const INIT: &str = "#!/bin/busybox sh
set -e
/bin/busybox mkdir -p /dev /proc /sys /run /sbin
/bin/busybox --install -s /bin
ln -s /bin/busybox /sbin/modprobe
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
modprobe -a virtio_pci virtio_console tun dummy
ip link set lo up
ip link set dummy0 up
echo 0 >/sys/class/net/dummy0/carrier
exec /host/agent \"$@\"
";

/// A file that `integration/build-guest.sh` has made.
pub fn prepared(name: &str) -> PathBuf {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let path = target.join("guest").join(name);
    assert!(
        path.exists(),
        "there is no {}: run integration/build-guest.sh",
        path.display()
    );
    path
}

/// Writes the initial RAM disk into `directory`, and returns its path.
pub fn build(directory: &Path) -> PathBuf {
    let root = directory.join("root");
    let mut copy = Command::new("cp");
    copy.arg("-r").arg(prepared("root")).arg(&root);
    succeeded(copy.output().unwrap());

    add_program(&root, &std::env::current_exe().unwrap(), "/host/agent");
    add_program(&root, dpillar_binary().as_ref(), agent::DAEMON);
    // Busybox's own tc knows nothing of BPF.
    add_program(&root, "/sbin/tc".as_ref(), "/host/tc");
    add_program(&root, "/sbin/ethtool".as_ref(), "/host/ethtool");
    let init = root.join("init");
    fs::write(&init, INIT).unwrap();
    fs::set_permissions(&init, fs::Permissions::from_mode(0o755)).unwrap();

    let initrd = directory.join("initrd");
    let mut archive = Command::new("sh");
    archive.args(["-ec", "find . | bin/busybox cpio -o -H newc"]);
    archive.current_dir(&root);
    archive.stdout(File::create(&initrd).unwrap());
    succeeded(archive.output().unwrap());
    initrd
}

/// Copies a program to `place` in the guest, and its shared libraries to their usual places.
fn add_program(root: &Path, program: &Path, place: &str) {
    add_file(root, program, place);
    let libraries = succeeded(Command::new("ldd").arg(program).output().unwrap());
    let words = libraries.split_whitespace();
    for library in words.filter(|word| word.starts_with('/')) {
        add_file(root, library.as_ref(), library);
    }
}

fn add_file(root: &Path, file: &Path, place: &str) {
    let copy = root.join(place.trim_start_matches('/'));
    fs::create_dir_all(copy.parent().unwrap()).unwrap();
    fs::copy(file, copy).unwrap();
}
