//! A port's own thread, which serves one front end after another. Whatever a front end makes it
//! wait for delays nothing else.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::connection::{Arrival, Connection};
use super::fault::Fault;
use super::session::Session;
use super::shared::{Shared, Standing};
use super::socket::Endpoint;

/// Between attempts to connect, and after a failure.
const PAUSE: Duration = Duration::from_millis(200);

pub struct Attendant {
    pub shared: Arc<Shared>,
    pub endpoint: Endpoint,
}

/// How a port stands that has no front end.
pub fn vacancy(fault: Option<&Fault>) -> Standing {
    let mut standing = Standing::default();
    standing.condition.fault = fault.map(Fault::to_string);
    standing.condition.details.insert("guest", "none".to_owned());
    standing
}

impl Attendant {
    pub fn run(self) {
        let mut fault = None;
        while !self.is_closed() {
            let mut listener = self.endpoint.listener();
            match self.endpoint.meet() {
                Ok(Some(socket)) => {
                    fault = fault.filter(|it| !matches!(it, Fault::Socket(_)));
                    fault = self.attend(Connection::new(socket), fault);
                }
                Ok(None) => {}
                // The listener stays readable, so waiting for it would spin.
                Err(error) => (fault, listener) = (Some(Fault::Socket(error)), None),
            }
            self.shared.announce(vacancy(fault.as_ref()));
            self.wait([listener, None], listener.is_none().then_some(PAUSE));
        }
    }

    fn is_closed(&self) -> bool {
        self.shared.is_closed.load(Ordering::Acquire)
    }

    /// Waits for the bell or one of `sockets`, and says which of those are readable.
    fn wait(&self, sockets: [Option<BorrowedFd<'_>>; 2], limit: Option<Duration>) -> [bool; 2] {
        let bell = self.shared.bell.as_fd();
        let mut watched = [bell, sockets[0].unwrap_or(bell), sockets[1].unwrap_or(bell)]
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        // Callers look again at all that they wait for, so an interruption or a silent bell is fine.
        if !self.is_closed() {
            let _ = poll(&mut watched, limit.and_then(|it| Timespec::try_from(it).ok()).as_ref());
        }
        let _ = rustix::io::read(bell, &mut [0; 8]);
        [0, 1].map(|at| sockets[at].is_some() && !watched[at + 1].revents().is_empty())
    }

    /// Serves a front end until it leaves, and returns the fault that is to be shown after it.
    fn attend(&self, mut connection: Connection, fault: Option<Fault>) -> Option<Fault> {
        let mut session = Session::new(self.shared.clone(), fault);
        let outcome = self.converse(&mut connection, &mut session);
        session.stop_all();
        outcome.err().or(session.fault)
    }

    fn converse(&self, connection: &mut Connection, session: &mut Session) -> Result<(), Fault> {
        let mut door = self.endpoint.listener();
        while !self.is_closed() {
            session.heed_workers();
            match connection.read()? {
                Arrival::Closed => break,
                Arrival::Message(header, request) => {
                    let served = session.serve(request);
                    // Once it has its answer, the front end may count on the change.
                    self.shared.announce(session.standing());
                    let answer = served.as_ref().ok().copied().flatten();
                    let verdict = header.wants_reply.then_some(u64::from(served.is_err()));
                    answer.or(verdict).map_or(Ok(()), |value| connection.reply(header, value))?;
                    served?;
                }
                Arrival::Pending => {
                    self.shared.announce(session.standing());
                    // A port has one guest. Another is turned away, and not left to hang.
                    if self.wait([Some(connection.socket.as_fd()), door], None) == [false, true]
                        && self.endpoint.meet().is_err()
                    {
                        door = None;
                    }
                }
            }
        }
        Ok(())
    }
}
