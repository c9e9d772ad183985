//! Sets a network device's offloads, and reads its speed and its driver's statistics, as `ethtool`
//! does.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};
use zerocopy::IntoBytes;

use crate::call::{check, interface_request};

/// The length of a name in the kernel's answers.
const NAME_LEN: usize = 32;
/// Room for the statistics of any driver. The largest have some tens for each of their queues.
const MAX_STATISTICS: usize = 1 << 16;

/// An offload that can be switched. Each value is the command of `linux/ethtool.h` that sets it.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum OffloadFeature {
    /// Checksum offload for sending. Without it a device can do no segmentation offload either.
    TransmitChecksums = 0x17,
    Gro = 0x2c,
}

/// Switches an offload of a device in the calling thread's network namespace.
pub fn set(device: &str, offload: OffloadFeature, on: bool) -> io::Result<()> {
    // SAFETY: the command reads the two words of an `ethtool_value`.
    unsafe { command(device, &mut [offload as u32, on.into()]) }
}

/// Turns a device's large receive offload (LRO) off if it is on, as Linux does for a device that it
/// forwards from. Returns whether it is off now.
pub fn turn_lro_off(device: &str) -> bool {
    const GET_FLAGS: u32 = 0x25;
    const SET_FLAGS: u32 = 0x26;
    const LRO: u32 = 1 << 15;
    let run = |code, flags| {
        let mut value = [code, flags];
        // SAFETY: both commands take the two words of an `ethtool_value`.
        unsafe { command(device, &mut value) }.map_or(0, |()| value[1])
    };
    let flags = run(GET_FLAGS, 0);
    if flags & LRO == 0 {
        return true;
    }
    run(SET_FLAGS, flags & !LRO);
    run(GET_FLAGS, 0) & LRO == 0
}

/// The speed of a device's link in bits a second, if its driver knows it.
pub fn speed(device: &str) -> io::Result<Option<u64>> {
    const GET_SETTINGS: u32 = 0x01;
    // `struct ethtool_cmd` has 11 words. The low and the high half of the speed, in Mbit/s, are the
    // first two bytes of these two.
    const SPEED_AT: [usize; 2] = [3, 7];
    // Drivers report an unknown speed as any of these.
    const UNKNOWN: [u32; 3] = [0, 0xffff, u32::MAX];
    let mut settings = [0; 11];
    settings[0] = GET_SETTINGS;
    // SAFETY: the command writes one `ethtool_cmd`.
    unsafe { command(device, &mut settings) }?;
    let [low, high] = SPEED_AT.map(|at| {
        let [first, second, ..] = settings[at].to_ne_bytes();
        u32::from(u16::from_ne_bytes([first, second]))
    });
    let megabits = high << 16 | low;
    if UNKNOWN.contains(&megabits) {
        return Ok(None);
    }
    Ok(Some(u64::from(megabits) * 1_000_000))
}

/// The name of a device's driver, and the number of its statistics.
fn driver_info(device: &str) -> io::Result<(String, usize)> {
    const GET_DRIVER_INFO: u32 = 0x03;
    // `struct ethtool_drvinfo` has 49 words, and the name follows the first.
    const STATISTICS_AT: usize = 45;
    let mut info = [0; 49];
    info[0] = GET_DRIVER_INFO;
    // SAFETY: the command writes one `ethtool_drvinfo`.
    unsafe { command(device, &mut info) }?;
    let driver = name(&info[1..].as_bytes()[..NAME_LEN]);
    Ok((driver, info[STATISTICS_AT] as usize))
}

/// The name of a device's driver, as `ethtool -i` shows it.
pub fn driver(device: &str) -> io::Result<String> {
    Ok(driver_info(device)?.0)
}

/// The names and values that `ethtool -S` shows.
pub fn statistics(device: &str) -> io::Result<Vec<(String, u64)>> {
    const GET_STRINGS: u32 = 0x1b;
    const GET_STATISTICS: u32 = 0x1d;
    const STATISTICS_SET: u32 = 1;
    // The kernel writes as many as the driver has by then, and cannot be told how much room there
    // is. Their number grows with the NIC's queues, so there must be room for far more than now.
    if driver_info(device)?.1 > MAX_STATISTICS / 2 {
        return Err(io::Error::other("the driver has too many statistics"));
    }
    let mut names = vec![0; 3 + MAX_STATISTICS * NAME_LEN / 4];
    names[..2].copy_from_slice(&[GET_STRINGS, STATISTICS_SET]);
    // SAFETY: the command writes three words, and a name for each statistic.
    unsafe { command(device, &mut names) }?;
    let mut values = vec![0; 2 + MAX_STATISTICS * 2];
    values[0] = GET_STATISTICS;
    // SAFETY: the command writes two words, and two more for each statistic.
    unsafe { command(device, &mut values) }?;
    if names[2] != values[1] {
        return Err(io::Error::other("the driver's statistics have changed"));
    }
    let labels = names[3..].as_bytes().chunks(NAME_LEN).map(name);
    let numbers = values[2..].as_bytes().as_chunks().0.iter();
    let numbers = numbers.map(|&bytes| u64::from_ne_bytes(bytes));
    Ok(labels.zip(numbers).take(values[1] as usize).collect())
}

/// A name that is padded with zeros.
fn name(padded: &[u8]) -> String {
    let bytes = padded.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(bytes).into()
}

/// Runs the command whose code is the first of `words`.
///
/// # Safety
/// `words` must hold all that the command reads or writes.
unsafe fn command(device: &str, words: &mut [u32]) -> io::Result<()> {
    // Requests about devices can be made on a socket of any kind.
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    let mut request = interface_request(device);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel reads one `ifreq`; the caller answers for what that points to.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(())
}
