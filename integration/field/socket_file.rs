//! Run-time files that a cleaner removes, or that somebody replaces.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use dpillar_api::{self as api, Request};
use dpillar_metrics::Status;
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::watch::*;
use dpillar_testing::*;

#[test]
fn the_control_socket_its_lock_and_its_directory_come_back() {
    let lab = idle_ring(2);
    let directory = lab.file(A, "run");
    let [socket, lock] = ["a.sock", "a.sock.lock"].map(|name| directory.join(name));
    lab.configure(A, |it| it.socket = socket.clone()).unwrap();
    lab.start([A]).unwrap();
    let answers = || api::ask::<Status>(&socket, &Request::Status).is_ok();
    let is_locked = || File::open(&lock).is_ok_and(|file| file.try_lock().is_err());
    eventually("the daemon", answers);
    for path in [&socket, &lock, &directory] {
        sh(&lab, A, &format!("rm -r {}", path.display()));
        eventually("the files", || answers() && is_locked());
        assert_eq!(fs::metadata(&socket).unwrap().mode() & 0o777, 0o660);
    }
    wait_for_log(
        &lab,
        A,
        "the control socket was removed, and has been made again",
    );
}

#[test]
fn a_command_gives_up_on_a_socket_whose_backlog_is_full() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.sock");
    let address = SockAddr::unix(&path).unwrap();
    let open = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).unwrap();
    let paused = open();
    paused.bind(&address).unwrap();
    paused.listen(1).unwrap();
    while open().connect(&address).is_ok() {}
    let error = api::ask::<Status>(&path, &Request::Status).unwrap_err();
    assert!(error.to_string().contains("it may be paused"), "{error}");
}

#[test]
fn a_file_in_the_sockets_place_is_named_and_never_removed() {
    let lab = lab(2, 2);
    let socket = lab.file(A, "sock");
    lab.signal(A, SIGSTOP).unwrap();
    fs::remove_file(&socket).unwrap();
    fs::write(&socket, "notes").unwrap();
    lab.signal(A, SIGCONT).unwrap();
    wait_for_log(&lab, A, "exists and is no socket");
    assert!(scrape(&lab, A).sum("dpillar_problems") >= 1.0);
    lab.stop(A, SIGTERM).unwrap();
    assert_eq!(fs::read_to_string(&socket).unwrap(), "notes");
}
