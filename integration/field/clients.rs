//! Clients of the HTTP port and the control socket that hang, flood or send junk.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use dpillar_config::DEFAULT_METRICS_PORT;
use dpillar_lab::{Lab, WAIT_TIMEOUT};
use socket2::Socket;

use crate::watch::*;
use dpillar_testing::*;

/// Connects to server 1's HTTP port or control socket. The thread must be in its namespace.
fn connect(lab: &Lab, http: bool) -> Socket {
    let socket: Socket = match http {
        true => TcpStream::connect(("127.0.0.1", DEFAULT_METRICS_PORT)).map(Into::into),
        false => UnixStream::connect(lab.file(B, "sock")).map(Into::into),
    }
    .unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    socket
}

/// What the daemon says before it closes the connection, which it must.
fn last_words(mut client: Socket) -> String {
    let mut reply = Vec::new();
    if let Err(error) = client.read_to_end(&mut reply) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    String::from_utf8(reply).unwrap()
}

#[test]
fn bad_clients_are_capped_and_timed_out_while_forwarding_goes_on() {
    let lab = lab_with_long_hold_time(2, 5);
    let (transit, lines) = (stream(&lab, A, C), log(&lab, B).lines().count());
    let daemon = pid(&lab, B);
    let (open, memory) = (descriptors(daemon), resident_kib(daemon));
    let misbehave = || {
        let say = |http, bytes: &[u8]| {
            let mut client = connect(&lab, http);
            let _ = client.write_all(bytes);
            client
        };
        let endless = vec![b'x'; 1 << 20];
        let long_head = [b"GET / HTTP/1.1\r\nx: ", &endless[..]].concat();
        for (http, junk, answer) in [
            (false, &b"\xff\0junk\n"[..], "bad request"),
            (false, b"{\"command\":\"reboot\"}\n", "unknown variant"),
            (false, &endless, "at most 4096 bytes"),
            (true, b"\xff\0junk\r\n\r\n", "400"),
            (true, b"POST /metrics HTTP/1.1\r\n\r\n", "405"),
            (true, &long_head, "431"),
        ] {
            let reply = last_words(say(http, junk));
            assert!(reply.contains(answer), "no {answer:?} in {reply:?}");
        }
        for _ in 0..300 {
            say(true, b"GET /metrics HTTP/1.1\r\n\r\n");
            say(false, b"{\"command\":\"status\"}\n");
        }
        let hang = |number: usize| say(number < 100, [&b""[..], b"GET"][number % 2]);
        (0..200).map(hang).collect::<Vec<_>>()
    };
    let hanging = lab.within(B.into(), misbehave).unwrap();
    assert!(lab.status(B).unwrap().healthy);
    assert_eq!(http_get(&lab, B, "/readyz").0, 200);
    assert!(descriptors(daemon) <= open + 2 * 32 + 2);
    for client in hanging {
        assert_eq!(last_words(client), "");
    }
    assert!(descriptors(daemon) <= open && resident_kib(daemon) < memory + (8 << 10));
    assert!(log(&lab, B).lines().count() < lines + 5);
    assert_whole(&lab, transit);
}
