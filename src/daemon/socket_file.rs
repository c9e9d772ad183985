//! The control socket's file and its lock file. They are claimed at the start and made again if a
//! cleaner of temporary files removes them. The socket is removed at the end.

use std::fs::{self, File, Metadata, Permissions, TryLockError};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};

/// How many times a resource that is in use is tried, [`CLAIM_RETRY_GAP`] apart. A daemon that was
/// killed a moment ago may still be closing its files.
pub const CLAIM_ATTEMPTS: u32 = 20;
pub const CLAIM_RETRY_GAP: Duration = Duration::from_millis(25);
/// The `listen` backlog of the control socket and of the metrics port.
pub const LISTEN_BACKLOG: i32 = 128;

/// Exclusive use of the socket's path, held by a lock on a file beside it.
pub struct SocketFile {
    path: PathBuf,
    lock: File,
    /// The socket file that the present listener is bound to.
    made: FileId,
}

/// Identifies a file, so that another one at the same path is not mistaken for it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileId {
    device: u64,
    inode: u64,
}

impl SocketFile {
    /// Locks the path and listens on it. Fails if another daemon holds the lock.
    pub fn claim(path: &Path) -> Result<(Self, UnixListener)> {
        let lock = lock(path, CLAIM_ATTEMPTS)?;
        let (listener, made) = listen(path)?;
        let path = path.into();
        Ok((Self { path, lock, made }, listener))
    }

    /// Makes the lock file and the socket again if they have gone, and returns the new listener if
    /// there is one. Fails if another daemon has locked the path meanwhile.
    pub fn repair(&mut self) -> Result<Option<UnixListener>> {
        if FileId::at(&lock_path(&self.path)) != Some(FileId::of(&self.lock.metadata()?)) {
            self.lock = lock(&self.path, 1)?;
        }
        if FileId::at(&self.path) == Some(self.made) {
            return Ok(None);
        }
        let (listener, made) = listen(&self.path)?;
        self.made = made;
        Ok(Some(listener))
    }

    /// Removes the socket, unless the path is somebody else's by now.
    pub fn remove(&self) {
        if FileId::at(&self.path) == Some(self.made) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl FileId {
    fn of(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            inode: metadata.ino(),
        }
    }

    fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
    }
}

fn lock_path(socket: &Path) -> PathBuf {
    socket.with_added_extension("lock")
}

/// Takes the lock of a socket's path, making the directory and the lock file if need be.
fn lock(socket: &Path, attempts: u32) -> Result<File> {
    let failed = || failure(socket);
    fs::create_dir_all(socket.parent().unwrap_or(socket)).with_context(failed)?;
    let path = lock_path(socket);
    dpillar_config::file::check_ordinary(&path)
        .with_context(|| format!("cannot lock {}", path.display()))?;
    let mut options = File::options();
    options.create(true).write(true).mode(0o600);
    let lock = options.open(path).with_context(failed)?;
    for attempt in 1..=attempts {
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::Error(error)) => return Err(error).with_context(failed),
            Err(_) if attempt < attempts => std::thread::sleep(CLAIM_RETRY_GAP),
            Err(_) => {}
        }
    }
    let shown = socket.display();
    bail!("another daemon is already running on {shown}: stop it first")
}

/// Listens on `path`, in place of any stale socket. Only root, the daemon's user and its group can
/// connect.
fn listen(path: &Path) -> Result<(UnixListener, FileId)> {
    let shown = path.display();
    match fs::symlink_metadata(path) {
        Ok(left) if left.file_type().is_socket() => {
            fs::remove_file(path).with_context(|| failure(path))?;
        }
        Ok(_) => bail!("{shown} exists and is no socket: move it, or change control.socket"),
        Err(_) => {}
    }
    let listen = || -> Result<_> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        // The file is made with the socket's own mode, so it is never open to others.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        socket.bind(&SockAddr::unix(path)?)?;
        socket.listen(LISTEN_BACKLOG)?;
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        Ok((socket.into(), FileId::of(&fs::metadata(path)?)))
    };
    listen().with_context(|| failure(path))
}

fn failure(path: &Path) -> String {
    let shown = path.display();
    format!("cannot make the control socket {shown} (control.socket)")
}
