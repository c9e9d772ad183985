//! Daemons that a test starts by hand.

use std::fs::{self, File};
use std::process::{Child, Command};

use dpillar_lab::{Lab, wait_for};
use dpillar_topology::Server;
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use seccompiler::BpfProgram;

use super::dpillar_binary;

/// A daemon that the lab does not know of. It ends with this value.
pub struct ManualDaemon(pub Child);

/// `dpillar run` for a server, behind the words of `wrapper`.
pub fn daemon_command(lab: &Lab, server: Server, wrapper: &[&str]) -> Command {
    let words = [wrapper, &[dpillar_binary(), "run", "--config"]].concat();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).arg(lab.file(server, "yaml"));
    command
}

impl ManualDaemon {
    /// The lab's daemons see this machine's `/sys`. This one sees its own devices there, as it
    /// would on a real host.
    pub fn with_own_sysfs(lab: &Lab, server: Server) -> Self {
        let script = "mount -t sysfs sysfs /sys && exec \"$@\"";
        let wrapper = ["unshare", "--mount", "sh", "-c", script, "sh"];
        Self::start(lab, server, daemon_command(lab, server, &wrapper), None)
    }

    /// It writes to the server's usual log.
    pub fn start(lab: &Lab, at: Server, mut command: Command, filter: Option<BpfProgram>) -> Self {
        let mut options = File::options();
        let log = options.create(true).append(true).open(lab.file(at, "log"));
        command.stderr(log.unwrap());
        let spawn = || {
            if let Some(filter) = &filter {
                seccompiler::apply_filter(filter).unwrap();
            }
            command.spawn().unwrap()
        };
        Self(lab.within(at.into(), spawn).unwrap())
    }

    /// Stops one of its threads, until the calling thread detaches from that one or collects it.
    pub fn hang(&self, thread: &str) -> Pid {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let is_it = |task: &fs::DirEntry| {
            fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.trim() == thread)
        };
        let task = tasks.flatten().find(is_it).unwrap().file_name();
        let thread = Pid::from_raw(task.to_str().unwrap().parse().unwrap());
        ptrace::seize(thread, ptrace::Options::empty()).unwrap();
        ptrace::interrupt(thread).unwrap();
        waitpid(thread, Some(WaitPidFlag::__WALL)).unwrap();
        thread
    }

    /// Waits for its exit status.
    pub fn code(mut self) -> Option<i32> {
        let end = wait_for("a daemon to exit", || Ok(self.0.try_wait()?));
        end.unwrap().code()
    }
}

impl Drop for ManualDaemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
