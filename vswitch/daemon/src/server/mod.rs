//! The control socket.
//!
//! Clients take turns, one call each, and a client's calls are carried out in order. One that stops
//! reading is not read from either, and so holds up only itself.

mod client;

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use mio::net::UnixListener;
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockAddr, Socket, Type};
use vswitch_api::event::{Event, Topic};
use vswitch_api::rpc::Outcome;
use vswitch_api::{Request, SOCKET, SocketPath};

use self::client::Client;

/// Past either limit, a client is disconnected: the one that has been idle longest, or the one that
/// ties up the most memory.
const MAX_CLIENTS: usize = 512;
const MAX_BUFFERED: usize = 1 << 30;

/// Names a connection. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller(usize);

pub struct Server {
    listener: UnixListener,
    /// The listener's token. Those above it are the clients'.
    token: Token,
    path: PathBuf,
    clients: BTreeMap<Caller, Client>,
    /// Counts connections and calls.
    clock: usize,
}

impl Server {
    /// Listens in `run_dir`, which this process has locked, for its own user and for `group`.
    pub fn open(
        run_dir: &Path,
        group: Option<u32>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Server> {
        let path = run_dir.join(SOCKET);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        let address = SocketPath::new(run_dir)?;
        socket.bind(&SockAddr::unix(&address)?)?;
        // No one can connect before `listen`, so the mode that `bind` gave does no harm.
        std::os::unix::fs::chown(&path, None, group)?;
        fs::set_permissions(&path, Permissions::from_mode(group.map_or(0o600, |_| 0o660)))?;
        socket.listen(1024)?;
        let mut listener = UnixListener::from_std(socket.into());
        registry.register(&mut listener, token, Interest::READABLE)?;
        Ok(Server { listener, token, path, clients: BTreeMap::new(), clock: token.0 })
    }

    /// Takes in a change of the listener's or a client's socket.
    pub fn notice(&mut self, event: &mio::event::Event, registry: &Registry) {
        if event.token() == self.token {
            self.accept(registry);
        } else if let Some(client) = self.clients.get_mut(&Caller(event.token().0)) {
            client.wake(event.is_write_closed());
        }
    }

    fn accept(&mut self, registry: &Registry) {
        loop {
            let mut stream = match self.listener.accept() {
                Ok((stream, _)) => stream,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // Most likely there are no descriptors left.
                Err(_) if self.evict_idlest() => continue,
                Err(error) => return tracing::warn!("cannot accept a client: {error}"),
            };
            self.clock += 1;
            let interest = Interest::READABLE | Interest::WRITABLE;
            if registry.register(&mut stream, Token(self.clock), interest).is_ok() {
                self.clients.insert(Caller(self.clock), Client::new(stream, self.clock as u64));
            }
            if self.clients.len() > MAX_CLIENTS {
                self.evict_idlest();
            }
        }
    }

    /// Subscribers are idle by nature, so they go last.
    fn evict_idlest(&mut self) -> bool {
        let rank = |client: &Client| (!client.topics.is_empty(), client.last_active);
        let idlest = self.clients.iter().min_by_key(|(_, client)| rank(client));
        idlest.map(|(&caller, _)| caller).and_then(|caller| self.clients.remove(&caller)).is_some()
    }

    /// The clients that may have a request. While there are any, the caller should not sleep.
    pub fn ready(&mut self) -> Vec<Caller> {
        self.clients.retain(|_, client| !client.is_finished());
        if self.clients.values().map(Client::buffered).sum::<usize>() > MAX_BUFFERED {
            let largest = self.clients.values().map(Client::buffered).max();
            self.clients.retain(|_, client| Some(client.buffered()) != largest);
        }
        self.clients.iter().filter(|(_, client)| client.is_ready()).map(|(&id, _)| id).collect()
    }

    /// A client's next request, if it has come whole. It gets no other until this is answered.
    pub fn next_request(&mut self, caller: Caller) -> Option<Request> {
        let client = self.clients.get_mut(&caller)?;
        let request = client.next_request()?;
        self.clock += 1;
        client.last_active = self.clock as u64;
        Some(request)
    }

    pub fn answer(&mut self, caller: Caller, outcome: &Outcome) {
        if let Some(client) = self.clients.get_mut(&caller) {
            client.answer(outcome);
        }
    }

    pub fn subscribe(&mut self, caller: Caller, topics: Vec<Topic>) {
        let all = || Topic::all().to_vec();
        if let Some(client) = self.clients.get_mut(&caller) {
            client.topics = if topics.is_empty() { all() } else { topics };
        }
    }

    pub fn is_followed(&self, topic: Topic) -> bool {
        self.clients.values().any(|client| client.topics.contains(&topic))
    }

    pub fn tell(&mut self, event: &Event) {
        self.clients.values_mut().for_each(|client| client.tell(event));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The next daemon removes a socket that is left behind.
        let _ = fs::remove_file(&self.path);
    }
}
