//! What must hold before the daemon starts: it has its privileges, and is the only one.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use caps::Capability;
use socket2::{Domain, Socket, Type};
use tokio::sync::oneshot;

use super::devices::host;
use super::handover;
use super::socket_file::SocketFile;
use crate::config::Config;
use crate::sys::netlink::{Netlink, OWNER_MARK};
use crate::sys::privileges;

/// Raw sockets, and the host device. Both are needed again when a device comes back.
pub const CAPABILITIES: [Capability; 2] = [Capability::CAP_NET_RAW, Capability::CAP_NET_ADMIN];
/// A daemon that was killed a moment ago may still be closing its files.
pub const ATTEMPTS: u32 = 20;
pub const PAUSE: Duration = Duration::from_millis(25);
pub const LISTEN_BACKLOG: i32 = 128;

/// What only one daemon can have.
pub struct Claims {
    pub socket_file: Arc<Mutex<SocketFile>>,
    pub control_socket: UnixListener,
    pub metrics_port: Option<TcpListener>,
}

impl Claims {
    /// The work can block on netlink or on a file system. It gets a thread of its own, since one of the
    /// runtime's would live on with this one's present capabilities.
    pub async fn take(config: &Config) -> Result<Self> {
        let (config, (reply, claims)) = (config.clone(), oneshot::channel());
        std::thread::Builder::new().spawn(move || reply.send(Self::take_blocking(&config)))?;
        claims.await?
    }

    fn take_blocking(config: &Config) -> Result<Self> {
        let netlink = Netlink::open()?;
        // This comes first, because a holder of the carrier lets go once it sees the control socket.
        handover::take_over(&netlink, &config.host_name);
        let (socket_file, control_socket) = SocketFile::claim(&config.socket)?;
        let rest = host_device(&netlink, config);
        let rest = rest.and_then(|()| config.metrics.map(metrics_port).transpose());
        Ok(Self {
            metrics_port: rest.inspect_err(|_| socket_file.remove())?,
            socket_file: Arc::new(Mutex::new(socket_file)),
            control_socket,
        })
    }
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

/// Makes sure that no other daemon serves this fabric here. A device that an earlier one left under
/// another name holds the fabric's addresses, so it is given the right name, or else removed.
fn host_device(netlink: &Netlink, config: &Config) -> Result<()> {
    let wanted = &config.host_name;
    for device in netlink.devices()?.iter().filter(|it| it.kind == "tun") {
        let name = device.name();
        if name == wanted {
            await_release(netlink, device.index, name)?;
        } else if has_served(netlink, device.index, config)? {
            await_release(netlink, device.index, name)?;
            match netlink.device(wanted)? {
                None => {
                    let renamed = host::rename(netlink, device.index, wanted);
                    renamed.with_context(|| format!("cannot rename {name} to {wanted}"))?;
                    tracing::info!("the earlier host device {name} is now named {wanted}");
                }
                Some(other) if other.kind == "tun" => {
                    let removed = netlink.remove(device.index);
                    removed.with_context(|| format!("cannot remove the host device {name}"))?;
                    tracing::info!("removed the earlier host device {name}");
                }
                // The start fails on that device, and says so.
                Some(_) => {}
            }
        }
    }
    Ok(())
}

/// Whether a daemon has given a device a route or an address of this fabric. A device that has been
/// down has no routes, and the first release marked no address.
fn has_served(netlink: &Netlink, index: u32, config: &Config) -> Result<bool> {
    let routes = netlink.own_routes(index)?.into_iter().map(|it| it.prefix);
    let addresses = netlink.addresses(Some(index))?.into_iter();
    let marked = addresses.filter(|address| address.protocol == OWNER_MARK);
    let mut prefixes = routes.chain(marked.map(|address| address.net.trunc()));
    Ok(prefixes.any(|prefix| config.addressing.prefixes().any(|own| own == prefix)))
}

/// Waits until no process reads the packets of a TUN device.
fn await_release(netlink: &Netlink, index: u32, name: &str) -> Result<()> {
    for _ in 0..ATTEMPTS {
        match netlink.device_at(index)? {
            Some(device) if handover::is_in_use(&device) => std::thread::sleep(PAUSE),
            _ => return Ok(()),
        }
    }
    bail!(
        "{name} is in use, so another daemon is already running: stop it, or give a second fabric its own `host` name and prefixes"
    )
}

/// The address may be this server's own on the fabric, which it does not have yet.
fn metrics_port(address: SocketAddr) -> Result<TcpListener> {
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
        std::io::Result::Ok(socket.into())
    };
    listen().with_context(|| format!("cannot serve metrics on {address} (metrics.listen)"))
}
