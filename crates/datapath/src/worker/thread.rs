//! Starts a worker's thread, with its priority, its privileges and its CPU.

use anyhow::{Context, Result};
use caps::Capability;
use dpillar_sys::privileges;
use dpillar_sys::process::ThreadPriority;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::event_loop::Worker;
use super::scheduling;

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
