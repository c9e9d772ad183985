//! The servers of the control socket and of the HTTP port (`/metrics`, `/healthz` and `/readyz`).
//!
//! Each connection is a task with a time limit, so no client can block another, or the daemon.
//! `remote` handles the requests that another server must answer, and `retire` a retirement.

mod remote;
mod retire;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use dpillar_api::{self as api, DrainReply, InvalidRequest, Reply, Request};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde_json::{Value, to_value};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::control::ControlMessage;
use super::log::LogThrottle;
use super::socket_file::SocketFile;
use super::state::Daemon;

/// The most open connections on each listener. A further one evicts the oldest, so that clients
/// that hang cannot lock others out.
const MAX_CLIENTS: usize = 32;
/// The pause after each `accept`, which limits a listener to some 500 connections a second.
const ACCEPT_GAP: Duration = Duration::from_millis(1);
/// The most bytes in an HTTP request's line and headers.
const MAX_HTTP_HEAD: usize = 16 << 10;
/// How often the control socket's file is checked, and made again if it has gone.
const SOCKET_CHECK: Duration = Duration::from_secs(1);

/// Serves the control socket, and switches to the new listener whenever its file has been made
/// again.
pub async fn control_socket(
    daemon: Rc<Daemon>,
    file: Arc<Mutex<SocketFile>>,
    listener: std::os::unix::net::UnixListener,
) -> Result<()> {
    let mut listener = UnixListener::from_std(listener)?;
    let mut lines = LogThrottle::for_repairs();
    loop {
        let accept = async || Ok(listener.accept().await?.0);
        let replacement = tokio::select! {
            () = accept_all(accept, |stream| serve_control_client(daemon.clone(), stream)) => return Ok(()),
            replacement = next_listener(&daemon, &file) => replacement?,
        };
        listener = replacement;
        if lines.allow() {
            warn!("the control socket was removed, and has been made again");
        }
    }
}

/// Serves the metrics port.
pub async fn http(daemon: Rc<Daemon>, listener: std::net::TcpListener) -> Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let accept = async || Ok(listener.accept().await?.0);
    accept_all(accept, |stream| serve_http(daemon.clone(), stream)).await;
    Ok(())
}

/// Checks the socket's file periodically. Returns the new listener once the file has had to be made
/// again.
async fn next_listener(daemon: &Daemon, file: &Arc<Mutex<SocketFile>>) -> Result<UnixListener> {
    loop {
        sleep(SOCKET_CHECK).await;
        let file = file.clone();
        let repair = move || file.lock().unwrap_or_else(PoisonError::into_inner).repair();
        let repaired = spawn_blocking(repair).await?;
        daemon.state().socket_error = repaired.as_ref().err().map(|error| format!("{error:#}"));
        if let Ok(Some(listener)) = repaired {
            return Ok(UnixListener::from_std(listener)?);
        }
    }
}

/// Accepts connections for ever, and runs `serve` on each as a task of its own.
async fn accept_all<S, F: Future<Output = Result<()>> + 'static>(
    accept: impl AsyncFn() -> io::Result<S>,
    serve: impl Fn(S) -> F,
) {
    let mut clients: VecDeque<JoinHandle<_>> = VecDeque::new();
    loop {
        if let Ok(stream) = accept().await {
            clients.retain(|client| !client.is_finished());
            if clients.len() >= MAX_CLIENTS {
                clients.pop_front().inspect(JoinHandle::abort);
            }
            clients.push_back(spawn_local(timeout(api::TIME_LIMIT, serve(stream))));
        }
        sleep(ACCEPT_GAP).await;
    }
}

/// Reads one request from a client of the control socket, and writes the reply.
async fn serve_control_client(daemon: Rc<Daemon>, mut stream: UnixStream) -> Result<()> {
    let mut line = Vec::new();
    let mut limited = BufReader::new((&mut stream).take(api::MAX_REQUEST_BYTES + 1));
    limited.read_until(b'\n', &mut line).await?;
    let reply = match answer(&daemon, &line).await {
        Ok(answer) => Reply::Ok(answer),
        Err(error) if error.is::<InvalidRequest>() => Reply::Refused(error.to_string()),
        Err(error) => Reply::Error(format!("{error:#}")),
    };
    let line = serde_json::to_string(&reply)? + "\n";
    Ok(stream.write_all(line.as_bytes()).await?)
}

/// Parses and executes a request.
async fn answer(daemon: &Daemon, line: &[u8]) -> Result<Value> {
    Ok(match Request::parse(line)? {
        Request::Status => to_value(daemon.snapshot().await?.status)?,
        Request::Neighbors => to_value(daemon.snapshot().await?.neighbors)?,
        Request::Faults => to_value(&*daemon.snapshot().await?.diagnosis)?,
        Request::Routes => {
            let node = daemon.control.ask(ControlMessage::Snapshot).await?;
            to_value(node.routes.list(&node.route_table))?
        }
        request @ (Request::Drain | Request::Undrain) => {
            let drained = request == Request::Drain;
            let config = daemon.config();
            to_value(DrainReply {
                forwarding: daemon.set_drained(drained).await?,
                server: config.fabric().name(config.identity),
                drained,
            })?
        }
        Request::Retire { server } => to_value(retire::retire(daemon, &server).await?)?,
        Request::Probe {
            destination,
            flow,
            lane,
            limit,
            wait_ms,
        } => to_value(remote::probe(daemon, &destination, (flow, lane), limit, wait_ms).await?)?,
        Request::Links {
            destination,
            wait_ms,
        } => to_value(remote::links(daemon, &destination, wait_ms).await?)?,
    })
}

async fn serve_http(daemon: Rc<Daemon>, stream: TcpStream) -> Result<()> {
    let service = hyper::service::service_fn(async |request: hyper::Request<_>| {
        let page = match *request.method() {
            Method::GET | Method::HEAD => page(&daemon, request.uri().path()).await,
            _ => Ok((StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into())),
        };
        let failure = |error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n"));
        let (status, text) = page.unwrap_or_else(failure);
        let mut response = Response::new(Full::new(Bytes::from(text)));
        let format = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(header::CONTENT_TYPE, format);
        *response.status_mut() = status;
        Ok::<_, Infallible>(response)
    });
    let mut server = http1::Builder::new();
    server
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_HTTP_HEAD);
    Ok(server
        .serve_connection(TokioIo::new(stream), service)
        .await?)
}

/// The status and the body of a health or readiness check.
fn check_page(passed: bool, failure: String) -> (StatusCode, String) {
    if passed {
        (StatusCode::OK, "ok\n".into())
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, failure + "\n")
    }
}

/// The status and the body of the answer to `GET path`.
async fn page(daemon: &Daemon, path: &str) -> Result<(StatusCode, String)> {
    Ok(match path {
        "/metrics" => {
            let snapshot = daemon.snapshot().await?;
            let text =
                daemon
                    .metrics
                    .render(&snapshot.status, &snapshot.neighbors, &snapshot.diagnosis);
            (StatusCode::OK, text?)
        }
        "/healthz" => check_page(!daemon.state().worker_stuck, "a worker is stuck".into()),
        "/readyz" => {
            let status = daemon.snapshot().await?.status;
            let lines = [vec!["not ready".into()], status.problems].concat();
            check_page(status.ready, lines.join("\n"))
        }
        _ => (
            StatusCode::NOT_FOUND,
            "try /metrics, /healthz or /readyz\n".into(),
        ),
    })
}
