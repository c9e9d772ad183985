//! `dpillar top` on real daemons, and in a real terminal.

use std::process::Command;

use dpillar_lab::faults::LabPart;
use dpillar_lab::loss::DropDirection;
use dpillar_lab::{Lab, wait_for};
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::watch::*;
use dpillar_testing::*;

on_both_paths!(a_stream_and_its_loss_show_at_its_source_and_from_afar);

/// A shell in a tmux server of its own, which ends with this value.
struct Tmux(tempfile::TempDir);

/// Asks for a report until it fits, and returns it.
#[track_caller]
fn await_report(lab: &Lab, at: Server, arguments: &str, fits: impl Fn(&Value) -> bool) -> Value {
    let mut report = Value::Null;
    let found = wait_for(arguments, || {
        report = cli_json(lab, at, arguments);
        Ok(fits(&report).then_some(()))
    });
    assert!(found.is_ok(), "{report:#}");
    report
}

fn is_within(figure: &Value, least: f64, most: f64) -> bool {
    figure.as_f64().is_some_and(|it| least < it && it < most)
}

fn a_stream_and_its_loss_show_at_its_source_and_from_afar(paths: Paths) {
    let lab = paths.lab_with(2, 4, |config| {
        long_hold_time(config);
        config.loss.avoid = false;
    });
    // It sends 1,000 frames a second, each folded and of 142 bytes, out of A's right port to B.
    let _stream = stream(&lab, A, B);
    await_report(&lab, A, "top -i 300ms", |report| {
        let (port, neighbor) = (&report["ports"][1], &report["neighbors"][0]);
        is_within(&report["originated"]["packets_per_second"], 900.0, 1100.0)
            && is_within(&port["out"]["bits_per_second"], 1.02e6, 1.25e6)
            && is_within(&report["hop_time"]["p50_seconds"], 0.0, 0.1)
            && is_within(&neighbor["sent_bits_per_second"], 1.02e6, 1.25e6)
            && neighbor["server"] == "1:0000"
    });

    let (cable, rate) = (LabPart::Cable(A, Port::Right), "5%".parse().unwrap());
    lab.inject_loss(cable, rate, &[DropDirection::FromServer])
        .unwrap();
    // Adding the filter can cost a hello from B. While that idle link has had only a few, it
    // ranks above the lossy one.
    let is_the_streams = |link: &Value| link["from"] == "0:0000" && link["to"] == "1:0000";
    await_report(&lab, C, "top --fabric", |report| {
        let (lossiest, busiest) = (&report["lossiest_links"][0], &report["busiest_links"][0]);
        is_the_streams(lossiest)
            && is_within(&lossiest["loss"], 0.01, 0.1)
            && is_the_streams(busiest)
            && is_within(&busiest["bits_per_second"], 1.02e6, 1.25e6)
            && report["answered"] == 4
    });
    let text = succeeded(cli(&lab, C, "top --fabric"));
    assert!(text.contains("\n0:0000 -> 1:0000 "), "{text}");
}

#[test]
fn every_server_has_answered_or_is_named_or_is_counted_as_not_asked() {
    let lab = lab_with_long_hold_time(2, 5);
    let report = cli_json(&lab, A, "top --fabric --limit 2");
    assert_eq!([&report["answered"], &report["not_asked"]], [2, 3]);

    lab.stop(Server(3), SIGKILL).unwrap();
    let expected = json!([{ "server": "3:00000", "reason": "unreachable" }]);
    let report = await_report(&lab, A, "top --fabric", |it| it["unanswered"] == expected);
    assert_eq!([&report["answered"], &report["not_asked"]], [4, 0]);
    assert_eq!(cli(&lab, A, "top -i 1ms").status.code(), Some(2));
}

#[test]
fn the_live_view_outlasts_its_daemon_and_gives_the_terminal_back() {
    let (lab, tmux) = (lab_with_long_hold_time(2, 3), Tmux::start());
    let socket = lab.file(A, "sock");
    let top = format!(
        "{} top -i 100ms --socket {}",
        dpillar_binary(),
        socket.display()
    );
    tmux.watch(&top, "quit");
    tmux.shows("0:000 is healthy");
    tmux.run(&["send-keys", "f"]);
    tmux.shows("3 of 3 answered");
    tmux.run(&["send-keys", "f"]);
    tmux.run(&["resize-window", "-x", "130", "-y", "30"]);
    tmux.shows(" MAC\n");
    lab.stop(A, SIGTERM).unwrap();
    tmux.shows("no daemon is running");
    lab.start([A]).unwrap();
    eventually("fresh figures", || {
        tmux.screen().starts_with("0:000 is healthy")
    });

    // Keys work even while a reading hangs.
    lab.signal(A, SIGSTOP).unwrap();
    tmux.run(&["send-keys", "q"]);
    tmux.assert_restored("quit");
    lab.signal(A, SIGCONT).unwrap();

    tmux.watch(&top, "terminated");
    tmux.shows("0:000 is");
    let shell = tmux.run(&["display", "-p", "#{pane_pid}"]);
    let child = Command::new("pgrep").args(["-P", shell.trim()]).output();
    let top = Pid::from_raw(succeeded(child.unwrap()).trim().parse().unwrap());
    kill(top, SIGTERM).unwrap();
    tmux.assert_restored("terminated");
}

impl Tmux {
    fn start() -> Self {
        let tmux = Self(tempfile::tempdir().unwrap());
        tmux.run(&["new-session", "-d", "-x", "80", "-y", "24", "sh"]);
        tmux
    }

    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-f", "/dev/null", "-S"]);
        command.arg(self.0.path().join("socket"));
        command
    }

    #[track_caller]
    fn run(&self, words: &[&str]) -> String {
        succeeded(self.command().args(words).output().unwrap())
    }

    /// Starts a command. If it leaves the terminal's modes as they were, the shell then prints
    /// `label` and its exit status.
    fn watch(&self, command: &str, label: &str) {
        let check = format!(r#"[ "$modes" = "$(stty -g)" ] && echo "{label} with $status""#);
        let line = format!("modes=$(stty -g); {command}; status=$?; {check}");
        self.run(&["send-keys", &line, "Enter"]);
    }

    fn screen(&self) -> String {
        self.run(&["capture-pane", "-p"])
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        let found = wait_for(text, || Ok(self.screen().find(text)));
        assert!(found.is_ok(), "no {text:?} in\n{}", self.screen());
    }

    /// The command has succeeded, and the shell has its modes, its screen and its cursor back.
    #[track_caller]
    fn assert_restored(&self, label: &str) {
        self.shows(&format!("{label} with 0"));
        let state = self.run(&["display", "-p", "#{alternate_on} #{cursor_flag}"]);
        assert_eq!(state, "0 1\n");
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").output();
    }
}
