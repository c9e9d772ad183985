//! The control socket's raw lines, as they pass between a command and a daemon.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use dpillar_lab::WAIT_TIMEOUT;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::release::{Binary, outcome};

/// Sends one request to a daemon, and returns its reply.
pub fn ask(socket: &Path, request: &Value) -> Value {
    let stream = UnixStream::connect(socket).unwrap();
    write_line(&stream, request);
    read_line(&stream).expect("the daemon's reply")
}

/// Runs a command against a socket that `reply` answers. Returns the command's [`outcome`], with
/// each request and its reply under `exchanges`.
pub fn run_against(
    binary: &Binary,
    arguments: &str,
    mut reply: impl FnMut(&Value) -> Value + Send,
) -> Value {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("control.sock");
    let listener = UnixListener::bind(&path).unwrap();
    let serve = move || {
        let mut exchanges = Vec::new();
        loop {
            let stream = listener.accept().unwrap().0;
            let Some(request) = read_line(&stream) else {
                return exchanges;
            };
            let reply = reply(&request);
            write_line(&stream, &reply);
            exchanges.push(json!({ "request": request, "reply": reply }));
        }
    };
    std::thread::scope(|scope| {
        let server = scope.spawn(serve);
        let mut command = binary.command(arguments);
        let output = command.env("DPILLAR_SOCKET", &path).output();
        // A connection without a request ends the thread.
        drop(UnixStream::connect(&path));
        let mut outcome = outcome(&output.unwrap());
        outcome["exchanges"] = server.join().unwrap().into();
        outcome
    })
}

fn write_line(mut stream: &UnixStream, value: &Value) {
    stream.write_all(format!("{value}\n").as_bytes()).unwrap();
}

fn read_line(stream: &UnixStream) -> Option<Value> {
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let line = BufReader::new(stream).lines().next()?;
    Some(serde_json::from_str(&line.unwrap()).unwrap())
}
