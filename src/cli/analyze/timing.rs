//! The parts of `analyze` that watch the clock: a progress bar, and the time of a routing decision.

use std::hint::black_box;
use std::time::Instant;

use dpillar_analysis::ProgressCallback;
use dpillar_routing::Router;
use dpillar_topology::Server;
use indicatif::{ProgressBar, ProgressStyle};

/// How many routing decisions one batch of [`time_routing`] makes.
const TIMED_DECISIONS: usize = 20_000;
/// How many batches [`time_routing`] runs.
const TIMED_BATCHES: usize = 15;

/// Runs a job under a progress bar, which shows only if stderr is a terminal.
pub fn with_progress<T>(what: String, job: impl FnOnce(ProgressCallback) -> T) -> T {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
    let bar = ProgressBar::new(1).with_style(style.unwrap_or(ProgressStyle::default_bar()));
    bar.set_message(what);
    let result = job(&|done, total| {
        if bar.length() != Some(total) {
            bar.set_length(total);
        }
        bar.set_position(done);
    });
    bar.finish_and_clear();
    result
}

/// Microseconds for one next-hop decision towards a random server. The fastest of several batches
/// counts, since other work on the machine can only add time.
pub fn time_routing(router: &Router) -> f64 {
    let at = router.position(Server(0));
    let mut rng = fastrand::Rng::with_seed(0);
    let packet = |_| {
        let to = Server(rng.u32(1..router.fabric().server_count()));
        let flow = rng.u32(..);
        (to, flow)
    };
    let packets: Vec<_> = (0..TIMED_DECISIONS).map(packet).collect();
    let batch = |_| {
        let start = Instant::now();
        for &(to, flow) in &packets {
            black_box(router.next_hop(black_box(&at), to, flow));
        }
        start.elapsed().as_secs_f64() * 1e6 / packets.len() as f64
    };
    (0..TIMED_BATCHES).map(batch).fold(f64::INFINITY, f64::min)
}
