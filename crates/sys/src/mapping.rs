//! A BPF array that is mapped into this process (`BPF_F_MMAPABLE`), so that reading or writing it
//! takes no system call.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::ptr::NonNull;

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use zerocopy::FromBytes;

/// A mapped array, which dereferences to a slice. The kernel's programs read and write it at any
/// time, so `T` must consist of atomics.
pub struct Mapping<T>(NonNull<[T]>);

// SAFETY: the mapping is tied to no thread, and gives out shared references only.
unsafe impl<T: Sync> Send for Mapping<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Mapping<T> {}

impl<T: FromBytes> Mapping<T> {
    /// Maps the first `count` elements. The kernel refuses more than the array has.
    pub fn new(array: impl AsFd, count: usize) -> io::Result<Self> {
        let length = size_of::<T>().checked_mul(count);
        let length = length.and_then(NonZeroUsize::new);
        let length = length.ok_or(io::ErrorKind::InvalidInput)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the mapping is at an address of the kernel's choosing.
        let base = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, array, 0) }?;
        Ok(Self(NonNull::slice_from_raw_parts(base.cast(), count)))
    }
}

impl<T: FromBytes> Deref for Mapping<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the memory is mapped until `self` is dropped and starts on a page boundary, and
        // any bytes are a valid `T`.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Drop for Mapping<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.0.cast(), self.0.len() * size_of::<T>()) };
    }
}
