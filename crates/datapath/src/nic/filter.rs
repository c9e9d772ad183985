//! The classic BPF programs that say which frames a packet socket receives, and which worker.
//!
//! Control frames and data frames with the long header share one EtherType, and the filter separates
//! them. A second EtherType is no faster.

use dpillar_wire::encap::filter_fields::{FLOW, FLOW_BEHIND_ETHERNET, KIND};
use dpillar_wire::fold::{FIELDS_AT, FabricAddress, IPV4_ETHERTYPE, IPV6_ETHERTYPE};
use dpillar_wire::{Kind, control, ip};
use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JGT,
    BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_LEN, BPF_MISC, BPF_MSH, BPF_MUL, BPF_RET, BPF_RSH,
    BPF_TAX, BPF_W, BPF_X,
};
use socket2::SockFilter;

use super::backend::Binding;

// A filter returns the number of bytes to keep.
const ACCEPT: u32 = u32::MAX;
const REJECT: u32 = 0;

/// The classes of frame that are received on separate sockets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameClass {
    Data,
    /// All control frames except routine hellos.
    News,
    /// Routine hellos.
    Routine,
}

/// A filter that is being written. Classic BPF loads a value into its one accumulator, and then
/// compares that with constants.
#[derive(Default)]
struct Program(Vec<SockFilter>);

/// The filter that rejects every frame.
pub fn nothing() -> Vec<SockFilter> {
    Program::default().finish(REJECT)
}

/// The filter that accepts one class of the frames of one EtherType that are meant for a NIC.
pub fn only(wanted: FrameClass, nic: Binding, ethertype: u16) -> Vec<SockFilter> {
    let verdict = |class| if class == wanted { ACCEPT } else { REJECT };
    let verdicts = [FrameClass::Data, FrameClass::News, FrameClass::Routine].map(verdict);
    let mut program = Program::default();
    // The frame may belong to another device, such as a VLAN of this NIC.
    program.load_metadata(libc::SKF_AD_IFINDEX);
    program.return_unless(BPF_JEQ, nic.index, REJECT);
    match nic.fabric_address.filter(|_| ethertype != nic.ethertype) {
        Some(address) => sort_folded(program, address, verdicts),
        None => sort_long(program, verdicts),
    }
}

/// The program that picks a frame's worker. It is shown the frame from behind its Ethernet header.
/// A load relative to `SKF_NET_OFF` would mean the same, but on older kernels it fails if the driver
/// has left the bytes in a page.
///
/// Of a folded frame it hashes the addresses, and TCP's ports. UDP's ports would separate a flow's
/// whole datagrams from its fragments.
pub fn worker_of_flow(ethertype: u16) -> Vec<SockFilter> {
    let mut program = Program::default();
    program.push(BPF_LDX | BPF_IMM, 0);
    // Each arm leaves the ports or zero in the index register, and gives the offsets of the lowest
    // words of the two addresses.
    let addresses = match ethertype {
        IPV4_ETHERTYPE => {
            program.push(BPF_LD | BPF_B | BPF_ABS, 9);
            program.skip(BPF_JEQ, ip::TCP.into(), 0, 5);
            // A fragment has an offset, or the flag for more.
            program.push(BPF_LD | BPF_H | BPF_ABS, 6);
            program.skip(BPF_JSET, 0x3fff, 3, 0);
            program.push(BPF_LDX | BPF_B | BPF_MSH, 0);
            program.push(BPF_LD | BPF_W | BPF_IND, 0);
            program.push(BPF_MISC | BPF_TAX, 0);
            [12, 16]
        }
        IPV6_ETHERTYPE => {
            program.push(BPF_LD | BPF_B | BPF_ABS, 6);
            program.skip(BPF_JEQ, ip::TCP.into(), 0, 2);
            program.push(BPF_LD | BPF_W | BPF_ABS, 40);
            program.push(BPF_MISC | BPF_TAX, 0);
            [20, 36]
        }
        _ => {
            program.push(BPF_LD | BPF_W | BPF_ABS, FLOW_BEHIND_ETHERNET as u32);
            return program.finish_with_accumulator();
        }
    };
    // This is Fibonacci hashing, whose highest bits are the good ones.
    for at in addresses {
        program.push(BPF_LD | BPF_W | BPF_ABS, at);
        program.push(BPF_ALU | BPF_ADD | BPF_X, 0);
        program.push(BPF_ALU | BPF_MUL, 0x9e37_79b1);
        program.push(BPF_MISC | BPF_TAX, 0);
    }
    program.push(BPF_ALU | BPF_RSH, 22);
    program.finish_with_accumulator()
}

/// Ends a filter of folded frames, which leaves the NIC's own IP traffic alone. Proofs are news.
fn sort_folded(
    mut program: Program,
    address: FabricAddress,
    [data, news, _]: [u32; 3],
) -> Vec<SockFilter> {
    // Some devices call every frame the host's own. Their IP stack would take transit packets, so
    // they must never pass a proof.
    program.load_metadata(libc::SKF_AD_PKTTYPE);
    program.return_unless(BPF_JEQ, libc::PACKET_OTHERHOST.into(), REJECT);
    program.push(BPF_LD | BPF_W | BPF_ABS, 0);
    program.return_unless(BPF_JEQ, address.prefix(), REJECT);
    program.push(BPF_LD | BPF_H | BPF_ABS, 4);
    program.return_unless(BPF_JEQ, 0, REJECT);
    program.push(BPF_LD | BPF_H | BPF_ABS, FIELDS_AT as u32);
    program.return_unless(BPF_JEQ, 0, data);
    program.finish(news)
}

/// Ends a filter of frames with the long header.
fn sort_long(mut program: Program, [data, news, routine]: [u32; 3]) -> Vec<SockFilter> {
    // A switch may flood a frame that is neither for this host nor a broadcast.
    program.load_metadata(libc::SKF_AD_PKTTYPE);
    program.return_if(BPF_JGT, libc::PACKET_BROADCAST.into(), REJECT);

    // A frame that is too short to have a kind goes to a worker, which counts it as truncated.
    program.load_field::<u8>(KIND, data);
    program.return_unless(BPF_JGE, Kind::FIRST_CONTROL.0.into(), data);
    program.return_unless(BPF_JEQ, control::HELLO.0.into(), news);
    program.load_field::<u32>(FLOW, news);
    program.return_unless(BPF_JEQ, control::ROUTINE, news);
    program.finish(routine)
}

impl Program {
    /// Loads something that the kernel knows about the frame: one of the `SKF_AD_` constants.
    fn load_metadata(&mut self, what: i32) {
        self.push(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + what) as u32);
    }

    /// Loads the `u8` or `u32` at an offset, or returns `if_missing` if the frame ends too soon.
    fn load_field<T>(&mut self, at: usize, if_missing: u32) {
        self.push(BPF_LD | BPF_LEN, 0);
        self.return_unless(BPF_JGE, (at + size_of::<T>()) as u32, if_missing);
        let width = if size_of::<T>() == 1 { BPF_B } else { BPF_W };
        self.push(BPF_LD | width | BPF_ABS, at as u32);
    }

    fn return_if(&mut self, comparison: u32, operand: u32, verdict: u32) {
        self.skip(comparison, operand, 0, 1);
        self.push(BPF_RET, verdict);
    }

    fn return_unless(&mut self, comparison: u32, operand: u32, verdict: u32) {
        self.skip(comparison, operand, 1, 0);
        self.push(BPF_RET, verdict);
    }

    /// Ends the filter with the verdict on a frame that has come this far.
    fn finish(mut self, verdict: u32) -> Vec<SockFilter> {
        self.push(BPF_RET, verdict);
        self.0
    }

    fn finish_with_accumulator(mut self) -> Vec<SockFilter> {
        self.push(BPF_RET | BPF_A, 0);
        self.0
    }

    /// Skips `if_true` instructions if the comparison holds, and `if_false` otherwise.
    fn skip(&mut self, comparison: u32, operand: u32, if_true: u8, if_false: u8) {
        let code = (BPF_JMP | comparison) as u16;
        self.0
            .push(SockFilter::new(code, if_true, if_false, operand));
    }

    fn push(&mut self, code: u32, operand: u32) {
        self.0.push(SockFilter::new(code as u16, 0, 0, operand));
    }
}
