//! A sweep asks each of the fabric's servers about its links, through this server's daemon. A few
//! threads share the queries, which are paced so that they do not crowd out other control frames.

use std::ops::ControlFlow;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use dpillar_api::{InvalidRequest, LinksReply, Request};
use dpillar_topology::Fabric;
use dpillar_topology::membership::MAX_ABSENT;
use itertools::Itertools;

use super::server::DaemonReading;
use crate::cli::options::Client;

/// The time between two queries, for 200 a second. With their answers, that is under half of what
/// one neighbour will relay.
pub const QUERY_GAP: Duration = Duration::from_millis(5);
/// The most queries in flight, and so the number of threads. Each takes one of the 32 connections
/// that the control socket serves.
pub const IN_FLIGHT: usize = 8;
/// How long a query waits for its answer, which normally takes a few milliseconds.
const ANSWER_WAIT: Duration = Duration::from_millis(500);
/// A lossy cable loses queries too, so a silent server is asked once more.
const ATTEMPTS: usize = 2;
/// The most that silent servers may delay a sweep. The servers that are left after that are not
/// asked.
const DELAY_LIMIT: Duration = Duration::from_secs(10);

/// The result of one round of queries.
pub struct Sweep {
    /// How many servers the fabric has.
    pub servers: usize,
    /// Each server that was asked, by name, with its answer or the reason why there was none.
    pub answers: Vec<(String, LinksReply)>,
    pub duration: Duration,
}

/// What the asking threads share.
struct SweepState<I> {
    /// The names of the servers that have not been asked yet.
    candidates: I,
    /// How many more servers may be asked.
    remaining: usize,
    /// The earliest time at which the next query may be sent.
    next_query: Instant,
    /// No further server is asked after this time. It is brought forward to end the sweep early.
    deadline: Instant,
    answers: Vec<(String, LinksReply)>,
}

/// Asks one server about its links, through this server's daemon.
pub fn query(client: &Client, server: &str) -> Result<LinksReply> {
    client.ask(&Request::Links {
        destination: server.into(),
        wait_ms: ANSWER_WAIT.as_millis() as u64,
    })
}

impl Sweep {
    /// Asks up to `limit` servers with `query`. `progress` is called with the number that have been
    /// asked so far, and can end the sweep early.
    pub fn run(
        reading: &DaemonReading,
        limit: usize,
        query: impl Fn(&str) -> Result<LinksReply> + Sync,
        progress: impl Fn(usize) -> ControlFlow<()> + Sync,
    ) -> Result<Self> {
        let fabric = reading.status.fabric()?;
        let servers = reading.status.servers as usize;
        let start = Instant::now();
        let remaining = limit.min(servers);
        let state = Mutex::new(SweepState {
            candidates: candidates(reading, fabric, servers),
            remaining,
            next_query: start,
            deadline: start + QUERY_GAP * remaining as u32 + DELAY_LIMIT,
            answers: Vec::new(),
        });
        let run_thread = || {
            let outcome = ask_in_turn(&state, &query, &progress);
            // If one thread gets an error from the daemon, the others stop too.
            outcome.inspect_err(|_| lock(&state).deadline = start)
        };
        thread::scope(|scope| {
            let threads = [(); IN_FLIGHT].map(|()| scope.spawn(run_thread));
            let mut outcomes = threads.into_iter().map(|thread| thread.join());
            outcomes
                .try_for_each(|joined| joined.unwrap_or_else(|_| Err(anyhow!("a query failed"))))
        })?;
        let mut answers = std::mem::take(&mut lock(&state).answers);
        answers.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Self {
            servers,
            answers,
            duration: start.elapsed(),
        })
    }
}

/// The servers to ask, in order. This server and those with a faulty cable come first, so that a
/// limit does not leave them out. The rest follow in fill order, which may run further than the
/// count of servers because retired ones keep their places.
fn candidates(
    reading: &DaemonReading,
    fabric: Fabric,
    servers: usize,
) -> impl Iterator<Item = String> {
    let cables = reading
        .diagnosis
        .faults
        .iter()
        .filter(|fault| fault.port.is_some());
    let first = std::iter::once(reading.status.server.clone());
    let first = first.chain(cables.filter_map(|fault| fault.server.clone()));
    let places = (0..fabric.server_count()).take(servers + MAX_ABSENT);
    let rest = places.map(move |rank| fabric.name(fabric.at_rank(rank)));
    first.chain(rest).unique()
}

/// The loop of one thread: takes the next server and asks it, until the sweep is over.
fn ask_in_turn(
    state: &Mutex<SweepState<impl Iterator<Item = String>>>,
    query: impl Fn(&str) -> Result<LinksReply>,
    progress: impl Fn(usize) -> ControlFlow<()>,
) -> Result<()> {
    loop {
        let Some(server) = lock(state).next_server() else {
            return Ok(());
        };
        let answer = ask(state, &query, &server);
        let mut state = lock(state);
        match answer {
            Ok(links) => state.answers.push((server, links)),
            // The daemon knows that there is no such server and has sent nothing, so this one does
            // not count towards the limit.
            Err(error) if error.is::<InvalidRequest>() => state.remaining += 1,
            Err(error) => return Err(error),
        }
        if progress(state.answers.len()).is_break() {
            state.deadline = Instant::now();
        }
    }
}

/// Asks one server at the sweep's pace, and tries again if it is silent.
fn ask(
    state: &Mutex<SweepState<impl Iterator<Item = String>>>,
    query: impl Fn(&str) -> Result<LinksReply>,
    server: &str,
) -> Result<LinksReply> {
    for _ in 0..ATTEMPTS {
        let turn = lock(state).take_turn();
        thread::sleep(turn.saturating_duration_since(Instant::now()));
        match query(server)? {
            LinksReply::Silent => {}
            answer => return Ok(answer),
        }
    }
    Ok(LinksReply::Silent)
}

impl<I: Iterator<Item = String>> SweepState<I> {
    fn next_server(&mut self) -> Option<String> {
        if self.remaining == 0 || Instant::now() >= self.deadline {
            return None;
        }
        self.remaining -= 1;
        self.candidates.next()
    }

    /// Reserves the next time at which a query may be sent. Unused turns are not saved up, so
    /// queries never go in a burst.
    fn take_turn(&mut self) -> Instant {
        let turn = self.next_query.max(Instant::now());
        self.next_query = turn + QUERY_GAP;
        turn
    }
}

fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
