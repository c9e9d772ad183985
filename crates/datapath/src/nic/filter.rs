//! The classic BPF filters that say which frames a packet socket receives.
//!
//! Control and data frames share one EtherType, and the filter separates them. A second EtherType
//! is no faster.

use dpillar_wire::encap::filter_fields::{FLOW, KIND};
use dpillar_wire::{Kind, control};
use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN, BPF_RET, BPF_W};
use socket2::SockFilter;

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

/// The filter that accepts one class of the frames that are meant for the NIC with interface index
/// `index`.
pub fn only(wanted: FrameClass, index: u32) -> Vec<SockFilter> {
    let verdict = |class| if class == wanted { ACCEPT } else { REJECT };
    let [data, news, routine] =
        [FrameClass::Data, FrameClass::News, FrameClass::Routine].map(verdict);
    let mut program = Program::default();

    // A switch may flood a frame that is neither for this host nor a broadcast.
    program.load_metadata(libc::SKF_AD_PKTTYPE);
    program.return_if(BPF_JGT, libc::PACKET_BROADCAST.into(), REJECT);
    // The frame may belong to another device, such as a VLAN of this NIC.
    program.load_metadata(libc::SKF_AD_IFINDEX);
    program.return_unless(BPF_JEQ, index, REJECT);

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
