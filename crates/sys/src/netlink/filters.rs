//! Classic BPF filters on a device's `clsact` qdisc, as `tc filter add ... bpf da bytecode` makes.

use std::io;

use rtnetlink::packet_core::DefaultNla;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::objects::{TC_HEADER, filter_priority, find};
use super::{Netlink, REPLACE, attribute, clsact_parent};

/// From `linux/pkt_cls.h`.
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// Where a filter is attached. One place holds one filter.
#[derive(Clone, Copy, Debug)]
pub struct FilterPlace {
    /// The device's interface index.
    pub device: u32,
    /// Whether the filter sees the frames that the device sends, rather than those that it
    /// receives.
    pub egress: bool,
    pub priority: u16,
}

/// One instruction of classic BPF: the kernel's `sock_filter`.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Instruction {
    pub code: u16,
    pub skip_if_true: u8,
    pub skip_if_false: u8,
    pub operand: u32,
}

impl Netlink {
    /// Attaches a program that returns a `TC_ACT_` verdict, in place of any that was there.
    pub fn set_filter(&self, place: FilterPlace, program: &[Instruction]) -> io::Result<()> {
        self.add_clsact(place.device)?;
        let options = [
            attribute(TCA_BPF_OPS_LEN, &(program.len() as u16).to_ne_bytes()),
            attribute(TCA_BPF_OPS, program.as_bytes()),
            attribute(TCA_BPF_FLAGS, &TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes()),
        ];
        let mut request = place.message();
        // Without a handle, the kernel would add a second filter beside the first.
        request.header.handle = 1.into();
        request.attributes = vec![
            TcAttribute::Kind("bpf".into()),
            TcAttribute::Other(DefaultNla::new(libc::TCA_OPTIONS, options.concat())),
        ];
        self.change(Message::NewTrafficFilter(request), REPLACE)
    }

    /// The program that is attached at `place`, if there is one.
    pub fn filter(&self, place: FilterPlace) -> io::Result<Option<Vec<Instruction>>> {
        let read = |reply: &[u8]| {
            if filter_priority(reply)? != place.priority {
                return None;
            }
            let options = find(reply.get(TC_HEADER..)?, libc::TCA_OPTIONS)?;
            let instructions = find(options, TCA_BPF_OPS)?.chunks(size_of::<Instruction>());
            instructions
                .map(|bytes| Instruction::read_from_bytes(bytes).ok())
                .collect()
        };
        let mut programs = self.list(Message::GetTrafficFilter(place.message()), read)?;
        Ok(programs.pop())
    }

    /// Removes the program at `place`, if there is one.
    pub fn remove_filter(&self, place: FilterPlace) -> io::Result<()> {
        match self.filter(place)? {
            Some(_) => self.change(Message::DelTrafficFilter(place.message()), 0),
            None => Ok(()),
        }
    }

    /// Gives a device a `clsact` qdisc, unless it has one.
    fn add_clsact(&self, device: u32) -> io::Result<()> {
        let mut request = TcMessage::with_index(device as i32);
        request.header.parent = TcHandle::CLSACT;
        request.header.handle = TcHandle {
            major: TcHandle::CLSACT.major,
            minor: 0,
        };
        request.attributes = vec![TcAttribute::Kind("clsact".into())];
        self.ensure(Message::NewQueueDiscipline(request))
    }
}

impl FilterPlace {
    fn message(self) -> TcMessage {
        let mut message = TcMessage::with_index(self.device as i32);
        message.header.parent = clsact_parent(self.egress);
        let every_protocol = (libc::ETH_P_ALL as u16).to_be();
        message.header.info = u32::from(self.priority) << 16 | u32::from(every_protocol);
        message
    }
}
