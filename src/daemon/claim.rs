//! The checks before a start: the process has the capabilities that it needs, and no other daemon
//! has its control socket, host device or metrics port.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use caps::Capability;
use dpillar_config::Config;
use dpillar_sys::netlink::{Netlink, OWNER_MARK};
use dpillar_sys::privileges;
use socket2::{Domain, Socket, Type};
use tokio::sync::oneshot;

use super::devices::links;
use super::handover;
use super::socket_file::{CLAIM_ATTEMPTS, CLAIM_RETRY_GAP, LISTEN_BACKLOG, SocketFile};

/// The capabilities for opening raw sockets and for configuring the host device. The devices thread
/// keeps both, since it needs them again when a device comes back.
pub const CAPABILITIES: [Capability; 2] = [Capability::CAP_NET_RAW, Capability::CAP_NET_ADMIN];

/// The resources that only one daemon can have at a time.
pub struct Claims {
    pub socket_file: Arc<Mutex<SocketFile>>,
    pub control_socket: UnixListener,
    pub metrics_port: Option<TcpListener>,
}

impl Claims {
    /// Acquires the resources. That can block on netlink or on a file system, so it is done on a
    /// short-lived thread: one from tokio's pool would live on with the capabilities that the
    /// caller still has.
    pub async fn take(config: &Config) -> Result<Self> {
        let config = config.clone();
        let (reply, claims) = oneshot::channel();
        std::thread::Builder::new().spawn(move || reply.send(Self::take_blocking(&config)))?;
        claims.await?
    }

    fn take_blocking(config: &Config) -> Result<Self> {
        let netlink = Netlink::open()?;
        // This comes first, because the `hold-carrier` process exits once it sees the control
        // socket.
        handover::take_over(&netlink, &config.host_device);
        let (socket_file, control_socket) = SocketFile::claim(&config.socket)?;
        let metrics_port = claim_host_device(&netlink, config)
            .and_then(|()| config.metrics.map(bind_metrics_port).transpose())
            .inspect_err(|_| socket_file.remove())?;
        Ok(Self {
            metrics_port,
            socket_file: Arc::new(Mutex::new(socket_file)),
            control_socket,
        })
    }
}

/// Fails, with advice, unless the process has all of [`CAPABILITIES`].
pub fn check_privileges() -> Result<()> {
    let missing = CAPABILITIES
        .iter()
        .filter(|&&capability| !privileges::has(capability));
    let missing: Vec<_> = missing.map(ToString::to_string).collect();
    if !missing.is_empty() {
        bail!(
            "this process lacks {}: run it as root or under its systemd unit, or give a container `--cap-add NET_RAW --cap-add NET_ADMIN`",
            missing.join(" and ")
        );
    }
    Ok(())
}

/// Makes sure that no other daemon serves this fabric on this host. A host device that an earlier
/// daemon left under another name still has the fabric's addresses, so it is renamed, or removed if
/// the name is taken.
fn claim_host_device(netlink: &Netlink, config: &Config) -> Result<()> {
    let wanted = &config.host_device;
    for device in &netlink.devices()? {
        let Some(with_queue) = links::queue_device(netlink, device)? else {
            continue;
        };
        let name = device.name();
        if name == wanted {
            await_release(netlink, with_queue.index, name)?;
        } else if has_served(netlink, device.index, config)? {
            await_release(netlink, with_queue.index, name)?;
            match netlink.device(wanted)? {
                None => {
                    let renamed = links::rename(netlink, device.index, wanted);
                    renamed.with_context(|| format!("cannot rename {name} to {wanted}"))?;
                    tracing::info!("the earlier host device {name} is now named {wanted}");
                }
                Some(other) if links::queue_device(netlink, &other)?.is_some() => {
                    // A TAP takes its macvlan with it.
                    let removed = netlink.remove(with_queue.index);
                    removed.with_context(|| format!("cannot remove the host device {name}"))?;
                    tracing::info!("removed the earlier host device {name}");
                }
                // Another kind of device has the name. Opening the host device reports that.
                Some(_) => {}
            }
        }
    }
    Ok(())
}

/// Whether a daemon has given a device a route or an address of this fabric. Both are checked,
/// because a device that has been down has no routes, and Linux before 5.18 marks no address.
fn has_served(netlink: &Netlink, index: u32, config: &Config) -> Result<bool> {
    let routes = netlink
        .own_routes(index)?
        .into_iter()
        .map(|route| route.prefix);
    let addresses = netlink.addresses(Some(index))?.into_iter();
    let marked = addresses.filter(|address| address.protocol == OWNER_MARK);
    let mut prefixes = routes.chain(marked.map(|address| address.net.trunc()));
    Ok(prefixes.any(|prefix| config.addressing.prefixes().any(|own| own == prefix)))
}

/// Waits until no process reads the packets of a TUN or TAP device.
fn await_release(netlink: &Netlink, index: u32, name: &str) -> Result<()> {
    for _ in 0..CLAIM_ATTEMPTS {
        match netlink.device_at(index)? {
            Some(device) if handover::is_in_use(&device) => std::thread::sleep(CLAIM_RETRY_GAP),
            _ => return Ok(()),
        }
    }
    bail!(
        "{name} is in use, so another daemon is already running: stop it, or give a second fabric its own `host` name and prefixes"
    )
}

/// Listens with `IP_FREEBIND`, since the address may be this server's own on the fabric, which the
/// host does not have yet.
fn bind_metrics_port(address: SocketAddr) -> Result<TcpListener> {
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
