//! The control socket's request to retire a server.

use std::time::Duration;

use anyhow::{Result, bail};
use dpillar_api::{InvalidRequest, RetireReply};
use dpillar_protocol::membership::{MAX_ENROLMENTS, RetireError, SHRINK_DELAY};
use dpillar_topology::Fabric;
use tokio::time::{Instant, sleep};

use crate::daemon::control::ControlMessage;
use crate::daemon::state::Daemon;

const POLL_GAP: Duration = Duration::from_millis(50);
/// A removal that comes while another is pending waits for that one first.
const LONGEST_WAIT: Duration = SHRINK_DELAY.saturating_mul(3);

/// Retires the server of this name or address, and waits until it is no member here.
pub async fn retire(daemon: &Daemon, name: &str) -> Result<RetireReply> {
    let config = daemon.config();
    let server = config.addressing.parse_server(name);
    let server = server.map_err(|error| InvalidRequest(error.to_string()))?;
    let name = config.fabric().name(server);
    let outcome = daemon
        .control
        .ask(|reply| ControlMessage::Retire(server, reply));
    if let Err(error) = outcome.await? {
        let cause = cause(error, config.fabric());
        bail!(InvalidRequest(format!("cannot retire {name}: {cause}")));
    }
    // A server never stops counting itself, so for its own retirement it allows the others' delay.
    let is_this_server = server == config.identity;
    let deadline = Instant::now()
        + if is_this_server {
            SHRINK_DELAY
        } else {
            LONGEST_WAIT
        };
    let members = loop {
        let members = daemon.control.ask(ControlMessage::Members).await?;
        if !members.contains(server) || Instant::now() >= deadline {
            break members;
        }
        sleep(POLL_GAP).await;
    };
    if members.contains(server) && !is_this_server {
        bail!("{name} is still a member: a server has joined in its place");
    }
    Ok(RetireReply {
        server: name,
        servers: members.count() - u32::from(is_this_server),
    })
}

fn cause(error: RetireError, fabric: Fabric) -> String {
    match error {
        RetireError::NotAMember => "it is no member of this fabric".into(),
        RetireError::Last => "it is the only member".into(),
        RetireError::Partition([one, other]) => format!(
            "no path would join {} and {}: retire what lies behind it first, or repair the other path",
            fabric.name(one),
            fabric.name(other)
        ),
        RetireError::OldNeighbor(server) => {
            format!(
                "{} runs an older release: upgrade every server first",
                fabric.name(server)
            )
        }
        RetireError::RosterFull => {
            format!("{MAX_ENROLMENTS} servers have joined or been retired, which is the limit")
        }
    }
}
