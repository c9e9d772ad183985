//! The messages to the devices thread, and the mailbox that they wait in.
//!
//! That thread can hang in the kernel for any length of time, and its senders must neither wait
//! nor lose a message. So a message replaces an unread one of its kind, which it makes needless,
//! and the mailbox never holds more than one of each.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use dpillar_config::Config;
use dpillar_forwarding::RouteTable;
use dpillar_topology::{Membership, PerPort};
use dpillar_wire::Mac;
use nix::sys::eventfd::{EfdFlags, EventFd};

/// What another thread tells the devices thread, or asks of it.
#[derive(Clone)]
pub enum DevicesMessage {
    /// Asks for a report with the kernel's latest drops. The report repeats this rising number.
    Report(u64),
    /// A reload has put this configuration in force.
    Configure(Arc<Config>),
    /// The node has a new route table.
    Routes(Arc<RouteTable>),
    /// The control thread has seen a NIC lose its carrier.
    CarrierLost,
    /// The node has put another membership in force.
    Members(Membership),
    /// The NICs with these addresses are cabled to each other's switches.
    Swapped(PerPort<Option<Mac>>),
    Stop,
}

/// The unread messages. Its descriptor, an eventfd, becomes readable when one is posted.
pub struct Mailbox {
    slots: [ArcSwapOption<DevicesMessage>; 7],
    wakeup: EventFd,
}

impl DevicesMessage {
    /// A request for a report is taken first, so that the report reflects every message that was
    /// posted before the request.
    fn slot(&self) -> usize {
        match self {
            Self::Report(_) => 0,
            Self::Configure(_) => 1,
            Self::Routes(_) => 2,
            Self::CarrierLost => 3,
            Self::Members(_) => 4,
            Self::Swapped(_) => 5,
            Self::Stop => 6,
        }
    }
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            slots: Default::default(),
            wakeup: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    /// Takes no lock, so the control thread may call it.
    pub fn post(&self, message: DevicesMessage) {
        self.slots[message.slot()].store(Some(Arc::new(message)));
        let _ = self.wakeup.write(1);
    }

    /// Resets the descriptor. Call it before [`Self::take`], or a wake-up could be lost.
    pub fn acknowledge(&self) {
        let _ = self.wakeup.read();
    }

    pub fn take(&self) -> Vec<DevicesMessage> {
        let unread = self.slots.iter().filter_map(|slot| slot.swap(None));
        unread.map(Arc::unwrap_or_clone).collect()
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}

#[test]
fn only_the_latest_message_of_each_kind_waits() {
    use DevicesMessage::{CarrierLost, Report, Stop};
    let mailbox = Mailbox::new().unwrap();
    mailbox.post(Stop);
    for number in 1..=1000 {
        mailbox.post(CarrierLost);
        mailbox.post(Report(number));
    }
    assert!(matches!(
        mailbox.take()[..],
        [Report(1000), CarrierLost, Stop]
    ));
    assert!(mailbox.take().is_empty());
}
