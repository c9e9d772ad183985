//! Threads' priorities, the heap, and children that cannot outlive their parent.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{getpid, getppid};

use super::check;

/// How a thread is scheduled.
#[derive(Clone, Copy)]
pub struct Priority(libc::sched_attr);

impl Priority {
    pub fn current() -> io::Result<Self> {
        // SAFETY: `sched_attr` is plain data, for which all zeros are valid.
        let mut own: libc::sched_attr = unsafe { std::mem::zeroed() };
        let size = size_of_val(&own);
        // SAFETY: the kernel writes at most `size` bytes.
        check(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size, 0) })?;
        Ok(Self(own))
    }

    /// Gives the calling thread the shortest time slice, which since Linux 6.12 means being run
    /// sooner after a wake-up, and `nice` too if that is allowed and is not less than it has.
    pub fn hasten(nice: i32) {
        let Ok(mut prompt) = Self::current() else {
            return;
        };
        if prompt.0.sched_policy == libc::SCHED_OTHER as u32 {
            prompt.0.sched_runtime = 100_000;
        }
        let mut favoured = prompt;
        favoured.0.sched_nice = prompt.0.sched_nice.min(nice);
        let _ = favoured.apply().or_else(|_| prompt.apply());
    }

    /// This priority, but with the usual time slice, and a wake-up does not interrupt what is running.
    /// `None` if someone has chosen a policy for this thread.
    pub fn patient(mut self) -> Option<Self> {
        let usual = std::mem::replace(&mut self.0.sched_policy, libc::SCHED_BATCH as u32);
        self.0.sched_runtime = 0;
        (usual == libc::SCHED_OTHER as u32).then_some(self)
    }

    /// Applies to the calling thread.
    pub fn apply(self) -> io::Result<()> {
        // SAFETY: the kernel reads one `sched_attr`, whose size it filled in itself.
        check(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const self.0, 0) }).map(drop)
    }
}

/// Gives the kernel back the heap memory that has been freed. glibc would keep it.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call touches only memory that nothing is using.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The child starts with no signal blocked, and gets `signal` when the thread that spawns it ends.
pub fn tie_to_parent(command: &mut Command, signal: Signal) -> &mut Command {
    let parent = getpid();
    let tie = move || {
        SigSet::empty().thread_set_mask()?;
        set_pdeathsig(signal)?;
        if getppid() != parent {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(())
    };
    // SAFETY: `tie` makes system calls only, and allocates nothing.
    unsafe { command.pre_exec(tie) }
}
