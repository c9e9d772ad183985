//! Runs an applicant on two NICs, until it is answered or gives up.

use std::io::IoSlice;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpillar_datapath::nic::{Binding, Receiver, Sender};
use dpillar_protocol::joining::{Applicant, Obstacle};
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_wire::DEFAULT_ETHERTYPE;
use dpillar_wire::auth::Keyring;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::daemon::{self, MTU_RANGE};

/// How long a mistake must be heard before it is reported. Silence is borne until the time-out,
/// since a neighbour may be joining too.
const CONFIRMATION: Duration = Duration::from_secs(3);
/// The most frames that are read from a socket before the time is looked at again.
const FRAMES_PER_TURN: usize = 1024;

/// Brings the NICs up and applies on them. Returns the applicant, which has an answer or not.
pub fn apply(
    netlink: &Netlink,
    nics: &[Device; 2],
    keyring: Keyring,
    wanted: Option<String>,
    timeout: Duration,
) -> Result<Applicant> {
    let open = |nic: &Device| {
        let binding = Binding {
            index: nic.index,
            mtu: nic.mtu.min(*MTU_RANGE.end()) as u16,
            ethertype: DEFAULT_ETHERTYPE,
            fabric_address: None,
        };
        let opened = daemon::bring_up(netlink, nic).and_then(|()| binding.open_control());
        opened.with_context(|| format!("cannot listen on {}, which takes root", nic.name()))
    };
    let mut channels = [open(&nics[0])?, open(&nics[1])?];
    let macs = nics.each_ref().map(|nic| nic.mac.unwrap_or_default());
    let nonce = getrandom::u64().map_err(std::io::Error::other)?;
    let mut applicant = Applicant::new(keyring, macs, wanted, nonce, Duration::ZERO);
    let start = Instant::now();
    let (mut next_request, mut last_untroubled) = (Duration::ZERO, Duration::ZERO);
    while applicant.verdict().is_none() {
        let now = start.elapsed();
        if matches!(applicant.obstacle(), None | Some(Obstacle::Silence)) {
            last_untroubled = now;
        }
        if now >= timeout || now >= last_untroubled + CONFIRMATION {
            break;
        }
        if now >= next_request {
            next_request = now + Applicant::INTERVAL;
            for (nic, device) in nics.iter().enumerate() {
                let device = netlink.device_at(device.index)?;
                applicant.set_carrier(nic, device.is_some_and(|it| it.carrier), now);
            }
            for (channel, frame) in channels.iter_mut().zip(applicant.frames(now)) {
                // A NIC that has no carrier may refuse the frame, and the next is sent anyway.
                let _ = channel.news.send(&[IoSlice::new(&frame)]);
            }
        }
        let sockets = channels
            .iter()
            .flat_map(|it| [&it.news.socket, &it.routine.socket]);
        let mut sockets =
            Vec::from_iter(sockets.map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)));
        ppoll(&mut sockets, Some((next_request - now).into()), None)?;
        for (nic, channel) in channels.iter_mut().enumerate() {
            for socket in [&mut channel.routine, &mut channel.news] {
                let _ = (0..FRAMES_PER_TURN).all(|_| {
                    socket
                        .receive(&mut |frame| applicant.receive(nic, frame.bytes, start.elapsed()))
                        > 0
                });
            }
        }
    }
    Ok(applicant)
}
