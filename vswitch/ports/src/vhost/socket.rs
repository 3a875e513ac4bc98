//! The socket's file, and connecting in either role.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};

use super::{Role, VhostError};

/// Where front ends come from.
pub enum Endpoint {
    Listener(Socket),
    Remote(SockAddr),
}

/// A socket file that this process has made. It is removed when this is dropped.
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|now| identity(&now) == self.identity) {
            // One that stays is replaced by the next port to use it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// A folder with the set-group-ID bit gives a new socket its group, which may then connect.
fn admit_group(path: &Path) -> io::Result<()> {
    if fs::metadata(path.with_file_name("."))?.mode() & libc::S_ISGID == 0 {
        return Ok(());
    }
    // That group may be able to put a link in the socket's place, which `chmod` would follow.
    let file =
        File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(path)?;
    let found = file.metadata()?;
    if !found.file_type().is_socket() || found.nlink() != 1 {
        return Err(ErrorKind::AlreadyExists.into());
    }
    fs::set_permissions(
        format!("/proc/self/fd/{}", file.as_raw_fd()),
        Permissions::from_mode(0o660),
    )
}

fn new_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}

fn connect(address: &SockAddr) -> io::Result<Socket> {
    let socket = new_socket()?;
    socket.connect(address).map(|()| socket)
}

impl Endpoint {
    pub fn open(path: &Path, role: Role) -> Result<(Endpoint, Option<SocketFile>), VhostError> {
        let address = SockAddr::unix(path).map_err(|_| VhostError::PathTooLong)?;
        // A link may lead to a front end's socket, but is never ours to replace.
        let found = match role {
            Role::Server => fs::symlink_metadata(path),
            Role::Client => fs::metadata(path),
        };
        if found.as_ref().is_ok_and(|file| !file.file_type().is_socket()) {
            return Err(VhostError::NotSocket);
        }
        if role == Role::Client {
            return Ok((Endpoint::Remote(address), None));
        }
        if found.is_ok() {
            match connect(&address).map_err(|error| (error.kind(), error)) {
                Err((ErrorKind::ConnectionRefused, _)) => fs::remove_file(path)?,
                Ok(_) | Err((ErrorKind::WouldBlock, _)) => return Err(VhostError::InUse),
                Err((_, error)) => return Err(error.into()),
            }
        }
        let listener = new_socket()?;
        // The file takes its mode from the socket, so it is never open to others.
        fchmod(&listener, Mode::RUSR | Mode::WUSR).map_err(io::Error::from)?;
        listener.bind(&address)?;
        let identity = identity(&fs::symlink_metadata(path)?);
        let file = SocketFile { path: path.to_owned(), identity };
        admit_group(path)?;
        listener.listen(8)?;
        Ok((Endpoint::Listener(listener), Some(file)))
    }

    /// What is readable when a front end is at the door.
    pub fn listener(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Endpoint::Listener(listener) => Some(listener.as_fd()),
            Endpoint::Remote(_) => None,
        }
    }

    /// A connection to a front end, if one is there.
    pub fn meet(&self) -> io::Result<Option<OwnedFd>> {
        use ErrorKind::{ConnectionAborted, ConnectionRefused, NotFound, WouldBlock};
        let met = match self {
            Endpoint::Listener(listener) => listener.accept().map(|(socket, _)| socket),
            Endpoint::Remote(address) => connect(address),
        };
        match met.map_err(|error| (error.kind(), error)) {
            Ok(socket) => Ok(Some(socket.into())),
            Err((WouldBlock | NotFound | ConnectionRefused | ConnectionAborted, _)) => Ok(None),
            Err((_, error)) => Err(error),
        }
    }
}
