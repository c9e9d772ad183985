//! A worker: the thread that does the I/O round one pipeline.
//!
//! | file | job |
//! |---|---|
//! | `event_loop.rs` | Reads from the NICs and the host device. |
//! | `readiness.rs` | Waits for them. |
//! | `channel.rs` | Brings other threads' updates to a running worker. |
//! | `scheduling.rs` | Chooses the thread's scheduling policy. |

mod channel;
mod event_loop;
mod readiness;
mod scheduling;

use anyhow::{Context, Result};
use caps::Capability;
pub use channel::{PortUpdate, WorkerChannel};
use dpillar_sys::privileges;
use dpillar_sys::process::ThreadPriority;
pub use event_loop::Worker;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// Runs a worker on a new thread. Returns once the thread has given up its privileges and, if `cpu`
/// is given, has pinned itself.
pub fn spawn(worker: Worker, number: usize, cpu: Option<usize>) -> Result<()> {
    let (report_setup, setup_result) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("worker-{number}"));
    thread.spawn(move || {
        ThreadPriority::raise_current(scheduling::NICE);
        // CAP_NET_ADMIN lets the worker size a send buffer beyond the system's ceiling.
        let restricted = privileges::keep_only(&[Capability::CAP_NET_ADMIN]);
        let _ = report_setup.send(restricted.and_then(|()| cpu.map_or(Ok(()), pin_to_cpu)));
        worker.run()
    })?;
    setup_result.recv()?
}

/// Restricts the calling thread to one CPU.
fn pin_to_cpu(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("datapath.pin names CPU {cpu}, which this process cannot use"))
}
