//! Closes sockets and devices without making the caller wait.

/// Drops a value on a thread of its own, so that the caller does not block. Closing a packet socket
/// takes tens of milliseconds, and closing a TUN queue waits for the kernel's RTNL lock.
pub fn drop_in_background<T: Send + 'static>(value: Option<T>) {
    if value.is_some() {
        let _ = std::thread::Builder::new().spawn(move || drop(value));
    }
}
