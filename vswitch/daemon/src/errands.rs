//! Work that blocks, done on threads of its own so that the control thread never does.

use std::sync::Arc;

use crossbeam::channel::{self, Receiver, Sender};
use mio::Waker;
use vswitch_api::{Error, Kind};
use vswitch_workers::NetworkId;

use crate::network::{Joined, Lookups, Resolved};

pub enum Finished {
    Resolved(Resolved),
    StunServers(NetworkId, Lookups),
    Joined(Box<Joined>),
}

pub struct Errands {
    sender: Sender<Finished>,
    receiver: Receiver<Finished>,
    waker: Arc<Waker>,
}

impl Errands {
    pub fn new(waker: Arc<Waker>) -> Errands {
        let (sender, receiver) = channel::unbounded();
        Errands { sender, receiver, waker }
    }

    pub fn start(&self, work: impl FnOnce() -> Finished + Send + 'static) -> Result<(), Error> {
        let (sender, waker) = (self.sender.clone(), self.waker.clone());
        let thread = std::thread::Builder::new().name("errand".to_owned()).spawn(move || {
            // Either fails only if the daemon has stopped.
            let _ = (sender.send(work()), waker.wake());
        });
        thread
            .map(drop)
            .map_err(|error| Kind::Limit.because(format!("cannot start a thread: {error}")))
    }

    /// What has the control thread look round, for threads that outlast an errand.
    pub fn waker(&self) -> impl Fn() + Send + use<> {
        let waker = self.waker.clone();
        move || drop(waker.wake())
    }

    pub fn finished(&self) -> Option<Finished> {
        self.receiver.try_recv().ok()
    }
}
