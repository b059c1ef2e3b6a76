//! Every socket that the gateway listens on, by a name under which a new process finds it again.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    io,
    net::SocketAddr,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{FileTypeExt, PermissionsExt},
    },
    path::Path,
    sync::{Arc, Mutex, Weak},
};

use memdeck_gateway_core::lock;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, UnixListener};

const BACKLOG: u16 = 4096;

pub type AnyListener = dyn AsFd + Send + Sync;

/// Processes of other versions use the names, so they never change. A listener belongs to the
/// runtime that it is opened on.
#[derive(Default)]
pub struct ListenerTable {
    /// Those of the process that this one replaces, until they are asked for.
    inherited: Mutex<BTreeMap<String, OwnedFd>>,
    open: Mutex<BTreeMap<String, Weak<AnyListener>>>,
}

impl ListenerTable {
    pub fn inherit(&self, name: String, listener: OwnedFd) {
        lock(&self.inherited).insert(name, listener);
    }

    /// Takes the inherited listener called `name` if it is on `address`, where port 0 is any.
    pub fn tcp(&self, name: &str, address: SocketAddr) -> io::Result<Arc<TcpListener>> {
        let fits = |found: SocketAddr| {
            found.ip() == address.ip() && [0, found.port()].contains(&address.port())
        };
        let inherited = lock(&self.inherited).remove(name).map(std::net::TcpListener::from);
        let listener: TcpListener = match inherited.filter(|it| it.local_addr().is_ok_and(fits)) {
            Some(listener) => TcpListener::from_std(listener)?,
            None => {
                let socket =
                    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                socket.bind(address)?;
                socket.listen(BACKLOG.into())?
            }
        };
        Ok(self.enter(name, listener))
    }

    /// Takes the inherited listener called `name`, or else makes `path`. It replaces nothing but a
    /// socket that nobody listens on.
    pub fn unix(&self, name: &str, path: &Path, mode: u32) -> io::Result<Arc<UnixListener>> {
        let restrict = || fs::set_permissions(path, Permissions::from_mode(mode));
        let inherited: Option<OwnedFd> = lock(&self.inherited).remove(name);
        let listener: OwnedFd = match inherited.filter(|_| is_socket(path) && restrict().is_ok()) {
            Some(listener) => listener,
            None => {
                let too_long = |_| io::Error::other("its path is too long for a Unix socket");
                let address: SockAddr = SockAddr::unix(path).map_err(too_long)?;
                remove_if_stale(path);
                let socket: Socket = unix_socket()?;
                socket.bind(&address).map_err(|error| match error.kind() {
                    io::ErrorKind::AddrInUse if is_socket(path) => {
                        io::Error::other("another process listens there")
                    }
                    io::ErrorKind::AddrInUse => io::Error::other("another file has its name"),
                    _ => error,
                })?;
                // Nobody can connect before it listens.
                restrict()?;
                socket.listen(BACKLOG.into())?;
                socket.into()
            }
        };
        Ok(self.enter(name, UnixListener::from_std(listener.into())?))
    }

    fn enter<L: AsFd + Send + Sync + 'static>(&self, name: &str, listener: L) -> Arc<L> {
        let listener = Arc::new(listener);
        let entry: Weak<L> = Arc::downgrade(&listener);
        lock(&self.open).insert(name.to_owned(), entry);
        listener
    }

    pub fn forget(&self, name: &str) {
        lock(&self.open).remove(name);
    }

    pub fn all(&self) -> Vec<(String, Arc<AnyListener>)> {
        let open = lock(&self.open);
        open.iter().filter_map(|(name, it)| Some((name.clone(), it.upgrade()?))).collect()
    }

    /// Closes the inherited listeners that nothing has asked for, and removes their files.
    pub fn close_unused(&self) {
        for listener in std::mem::take(&mut *lock(&self.inherited)).into_values() {
            let address: Option<SockAddr> = Socket::from(listener).local_addr().ok();
            if let Some(path) = address.as_ref().and_then(SockAddr::as_pathname) {
                fs::remove_file(path).ok();
            }
        }
    }
}

fn unix_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn is_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
}

/// Removes what a process that was killed has left.
pub fn remove_if_stale(path: &Path) {
    let connect = || unix_socket()?.connect(&SockAddr::unix(path)?);
    if is_socket(path) && connect().is_err_and(|it| it.kind() == io::ErrorKind::ConnectionRefused) {
        fs::remove_file(path).ok();
    }
}
