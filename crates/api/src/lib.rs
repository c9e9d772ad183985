//! The control socket's protocol, and its client. A connection carries one line of JSON each way: a
//! [`Request`], and then a [`Reply`]. The daemon's side is in `serve`.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use dpillar_topology::Port;
use ipnet::IpNet;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

/// The daemon refuses a longer request.
pub const MAX_REQUEST_BYTES: u64 = 4096;
/// The longest wait for another server's answer.
pub const MAX_PROBE_WAIT: Duration = Duration::from_secs(5);
/// A connection is closed after this time, whatever it is doing.
pub const TIME_LIMIT: Duration = Duration::from_secs(8);

/// A command to the daemon.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Neighbors,
    Faults,
    Routes,
    Drain,
    Undrain,
    /// Removes a member from the whole fabric. The answer is a [`RetireReply`].
    Retire {
        server: String,
    },
    /// Sends one probe across the fabric, for `ping` and `trace`. The answer is a [`ProbeResult`].
    Probe {
        /// A name, a server's address, or an address that a route leads to.
        destination: String,
        /// The flow hash that selects among equally short paths.
        flow: u32,
        /// The number of a lane to take instead, from [`ProbeResult::lanes`].
        #[serde(default)]
        lane: u8,
        /// The hop at which the probe is echoed, if it has not arrived by then.
        limit: u8,
        wait_ms: u64,
    },
    /// Asks one server, this one included, for its [`LinksReply`].
    Links {
        destination: String,
        wait_ms: u64,
    },
}

/// The daemon's answer to a [`Request`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Ok(T),
    /// The daemon failed to execute a valid request.
    Error(String),
    /// The request was invalid.
    Refused(String),
}

/// The error for an invalid request, as opposed to a failure of the daemon.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidRequest(pub String);

/// The answer to [`Request::Probe`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProbeResult {
    pub source: String,
    pub destination: String,
    /// The prefix that led to the destination, if it was given as a routed address.
    pub prefix: Option<IpNet>,
    /// No holder of that prefix is reachable, so the probe was sent to its first holder.
    pub has_no_holder: bool,
    /// The numbers of the two lanes that `adaptive` routing would spread the flow over in an idle
    /// fabric. Only a probe of no hops finds them.
    #[serde(default)]
    pub lanes: Option<[u8; 2]>,
    /// `None` if no echo came in time.
    pub echo: Option<ProbeEcho>,
}

/// The echo of a probe.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProbeEcho {
    /// The server that echoed the probe.
    pub server: String,
    pub hops: u8,
    /// The port on which the probe arrived at that server, or `None` if it never left the source.
    pub port: Option<Port>,
    /// The switch of that port.
    pub switch: Option<String>,
    /// The round-trip time.
    pub seconds: f64,
    /// The next server on the path, if the echoing server could not reach it.
    pub blocked: Option<String>,
}

/// The answer to [`Request::Links`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum LinksReply {
    Answered {
        server: String,
        ports: Vec<PortRates>,
        /// The server's lossiest and busiest links, 16 at most.
        links: Vec<LinkRates>,
    },
    /// No path leads to the server.
    Unreachable,
    /// No answer came in time.
    Silent,
}

/// The data rates of one port, over the last whole second.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortRates {
    pub port: Port,
    pub switch: String,
    pub sent_bits_per_second: u64,
    pub received_bits_per_second: u64,
}

/// The data rates and the loss of the link to one neighbour.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkRates {
    pub port: Port,
    pub switch: String,
    pub neighbor: String,
    pub sent_bits_per_second: u64,
    pub received_bits_per_second: u64,
    /// The fraction of frames lost towards the neighbour, and in `loss_in` from it. `None` if the
    /// report has no figure.
    pub loss_out: Option<f64>,
    pub loss_in: Option<f64>,
}

/// The answer to [`Request::Drain`] and [`Request::Undrain`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrainReply {
    pub server: String,
    pub drained: bool,
    /// Transit traffic has not stopped, because some of it has no other path.
    pub forwarding: bool,
}

/// The answer to [`Request::Retire`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RetireReply {
    pub server: String,
    /// How many members are left.
    pub servers: u32,
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, InvalidRequest> {
        if line.len() as u64 > MAX_REQUEST_BYTES {
            let cause = format!("a request is at most {MAX_REQUEST_BYTES} bytes");
            return Err(InvalidRequest(cause));
        }
        serde_json::from_slice(line)
            .map_err(|error| InvalidRequest(format!("bad request: {error}")))
    }
}

/// Sends a request to the daemon that listens on `socket`, and returns its answer.
pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<T> {
    let shown = socket.display();
    let stream = connect(socket).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => anyhow!("the daemon on {shown} did not answer: it may be paused"),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            anyhow!("no daemon is running on {shown}: start it, or name its socket with --socket")
        }
        ErrorKind::PermissionDenied => {
            anyhow!("only root and the daemon's group may use {shown}: try sudo")
        }
        _ => anyhow!("cannot connect to {shown}: {error}"),
    })?;
    stream.set_read_timeout(Some(TIME_LIMIT))?;
    let reply = exchange(stream, request);
    match reply.with_context(|| format!("the daemon on {shown} did not answer"))? {
        Reply::Ok(answer) => Ok(answer),
        Reply::Error(cause) => Err(anyhow!(cause)),
        Reply::Refused(cause) => Err(InvalidRequest(cause).into()),
    }
}

/// Connects with a time-out. A paused daemon accepts no connection, so its backlog fills, and a
/// plain `connect` would then never return.
fn connect(path: &Path) -> std::io::Result<UnixStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(TIME_LIMIT))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket.into())
}

/// Writes one line of JSON, and reads one.
pub fn exchange<T: DeserializeOwned>(
    mut stream: UnixStream,
    request: &impl Serialize,
) -> Result<T> {
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let mut line = String::new();
    match BufReader::new(stream).read_line(&mut line) {
        Ok(0) => Err(anyhow!("it closed the connection")),
        Ok(_) => Ok(serde_json::from_str(&line)?),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(anyhow!("it may be paused")),
        Err(error) => Err(error.into()),
    }
}
