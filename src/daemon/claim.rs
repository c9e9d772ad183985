//! What must hold before the daemon starts: it has its privileges, and is the only one.

use std::fs::{self, File, Permissions, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use caps::Capability;
use ipnet::IpNet;
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};

use crate::config::Config;
use crate::netlink::Netlink;
use crate::sys::privileges;

/// Raw sockets, and the host device. Both are needed again when a device comes back.
pub const CAPABILITIES: [Capability; 2] = [Capability::CAP_NET_RAW, Capability::CAP_NET_ADMIN];
/// A daemon that was killed a moment ago may still be closing its files.
const ATTEMPTS: u32 = 20;
const PAUSE: Duration = Duration::from_millis(25);
const LISTEN_BACKLOG: i32 = 128;

/// The right to the control socket's path. Dropping it removes the socket file.
pub struct Claim {
    path: PathBuf,
    _lock: File,
}

pub fn privileges() -> Result<()> {
    let missing = CAPABILITIES.iter().filter(|&&it| !privileges::has(it));
    let missing: Vec<_> = missing.map(ToString::to_string).collect();
    if !missing.is_empty() {
        bail!(
            "this process lacks {}: run it as root or under its systemd unit, or give a container `--cap-add NET_RAW --cap-add NET_ADMIN`",
            missing.join(" and ")
        );
    }
    Ok(())
}

/// Makes sure that no other daemon serves this fabric here, and removes any device that an earlier
/// one left under another name, since that holds the fabric's routes.
pub async fn host_device(netlink: &Netlink, config: &Config) -> Result<()> {
    let serves = |prefix: &IpNet| config.addressing.prefixes().any(|own| own == *prefix);
    for device in netlink.devices().await? {
        let (name, wanted) = (device.name(), device.name() == config.host_name);
        if device.mac.is_some() {
            continue;
        } else if wanted {
            await_release(netlink, name).await?;
        } else if netlink.routes(device.index).await?.iter().any(serves) {
            await_release(netlink, name).await?;
            let removed = netlink.remove(device.index).await;
            removed.with_context(|| format!("cannot remove the earlier host device {name}"))?;
            tracing::info!("removed the earlier host device {name}");
        }
    }
    Ok(())
}

/// A TUN device has a carrier while a process is attached to it.
async fn await_release(netlink: &Netlink, name: &str) -> Result<()> {
    for _ in 0..ATTEMPTS {
        if netlink.device(name).await?.is_none_or(|it| !it.carrier) {
            return Ok(());
        }
        tokio::time::sleep(PAUSE).await;
    }
    bail!(
        "{name} is in use, so another daemon is already running: stop it, or give a second fabric its own `host` name and prefixes"
    )
}

/// Only root, the daemon's user and its group can connect.
pub async fn control_socket(path: &Path) -> Result<(Claim, UnixListener)> {
    let shown = path.display();
    let failed = || format!("cannot make the control socket {shown} (control.socket)");
    let address = SockAddr::unix(path).with_context(failed)?;
    fs::create_dir_all(path.parent().unwrap_or(path)).with_context(failed)?;
    let mut options = File::options();
    options.create(true).write(true).mode(0o600);
    let lock = options.open(path.with_added_extension("lock"));
    let lock = lock.with_context(failed)?;
    for attempt in 1.. {
        match lock.try_lock() {
            Ok(()) => break,
            Err(TryLockError::Error(error)) => return Err(error).with_context(failed),
            Err(_) if attempt < ATTEMPTS => tokio::time::sleep(PAUSE).await,
            Err(_) => bail!("another daemon is already running on {shown}: stop it first"),
        }
    }
    match fs::symlink_metadata(path) {
        Ok(left) if left.file_type().is_socket() => fs::remove_file(path).with_context(failed)?,
        Ok(_) => bail!("{shown} exists and is no socket: move it, or change control.socket"),
        Err(_) => {}
    }
    let listen = || -> Result<_> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        // The file is made with the socket's own mode, so it is never open to others.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        socket.bind(&address)?;
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        socket.listen(LISTEN_BACKLOG)?;
        Ok(UnixListener::from_std(socket.into())?)
    };
    let (listener, path) = (listen().with_context(failed)?, path.into());
    Ok((Claim { path, _lock: lock }, listener))
}

/// The address may be this server's own on the fabric, which it does not have yet.
pub fn metrics_port(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = Socket::new(
            Domain::for_address(address),
            Type::STREAM.nonblocking(),
            None,
        )?;
        socket.set_reuse_address(true)?;
        socket.set_freebind_v4(true)?;
        socket.bind(&address.into())?;
        socket.listen(LISTEN_BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    listen().with_context(|| format!("cannot serve metrics on {address} (metrics.listen)"))
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
