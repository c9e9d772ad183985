//! Threads' priorities, the heap, and children that cannot outlive their parent.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{getpid, getppid};

use crate::call::check;

/// The shortest time slice that the kernel grants, in nanoseconds.
const SHORTEST_SLICE: u64 = 100_000;

/// How a thread is scheduled: its policy, nice value and time slice, as `sched_setattr` takes them.
#[derive(Clone, Copy)]
pub struct ThreadPriority(libc::sched_attr);

impl ThreadPriority {
    /// The calling thread's priority.
    pub fn current() -> io::Result<Self> {
        // SAFETY: `sched_attr` is plain data, for which all zeros are valid.
        let mut own: libc::sched_attr = unsafe { std::mem::zeroed() };
        let size = size_of_val(&own);
        // SAFETY: the kernel writes at most `size` bytes.
        check(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size, 0) })?;
        Ok(Self(own))
    }

    /// Raises the calling thread's priority as far as it is allowed. The thread gets the shortest
    /// time slice, which since Linux 6.12 means being run sooner after a wake-up. It also gets the
    /// nice value `nice`, unless its own is lower already.
    pub fn raise_current(nice: i32) {
        let Ok(mut short_slice) = Self::current() else {
            return;
        };
        if short_slice.0.sched_policy == libc::SCHED_OTHER as u32 {
            short_slice.0.sched_runtime = SHORTEST_SLICE;
        }
        let mut with_nice = short_slice;
        with_nice.0.sched_nice = short_slice.0.sched_nice.min(nice);
        let _ = with_nice.apply().or_else(|_| short_slice.apply());
    }

    /// This priority with the policy `SCHED_BATCH` and the default time slice, so that a wake-up
    /// does not preempt the running thread. `None` if an operator has chosen a policy other than
    /// the default.
    pub fn with_batch_policy(mut self) -> Option<Self> {
        let usual = std::mem::replace(&mut self.0.sched_policy, libc::SCHED_BATCH as u32);
        self.0.sched_runtime = 0;
        (usual == libc::SCHED_OTHER as u32).then_some(self)
    }

    /// Gives the calling thread this priority.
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

/// Has the command's child get `signal` when the thread that spawns it ends (`PR_SET_PDEATHSIG`).
/// The child starts with no signal blocked.
pub fn tie_to_parent(command: &mut Command, signal: Signal) -> &mut Command {
    let parent = getpid();
    let tie = move || {
        SigSet::empty().thread_set_mask()?;
        set_pdeathsig(signal)?;
        // A parent that ended before the call above would never trigger the signal.
        if getppid() != parent {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(())
    };
    // SAFETY: `tie` makes system calls only, and allocates nothing.
    unsafe { command.pre_exec(tie) }
}
