//! The receive queues that a worker reads.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use vswitch_packet::Frame;
use vswitch_ports::io::Completion;
use vswitch_ports::{Receiver, Source};

use crate::ports::Ports;
use crate::worker::{Context, Owner};
use crate::{Queue, QueueLoad, Switch};

struct Reading {
    queue: Arc<Queue>,
    /// Unless the kernel delivers its frames.
    receiver: Option<Box<dyn Receiver>>,
    /// These two start again with each load period.
    frames: u64,
    time: Duration,
}

#[derive(Default)]
pub struct Queues {
    config: Arc<Vec<(Arc<Queue>, usize)>>,
    /// Each at the index in its token.
    slots: Vec<Option<Reading>>,
    /// The slots whose frames have to be fetched.
    polled: Vec<usize>,
}

impl Queues {
    /// Lets go of the queues that are no longer this worker's, and says whether there were any.
    /// What they had delivered is left with `ports`.
    pub fn release(
        &mut self,
        new: &Switch,
        ports: &mut Ports,
        context: &mut Context<'_>,
    ) -> io::Result<bool> {
        if Arc::ptr_eq(&self.config, &new.queues) {
            return Ok(false);
        }
        let kept: HashSet<_> = share(new, context.index).map(Arc::as_ptr).collect();
        let is_lost = |reading: &Reading| !kept.contains(&Arc::as_ptr(&reading.queue));
        let mut released = false;
        for slot in 0..self.slots.len() as u32 {
            if self.slots[slot as usize].as_ref().is_some_and(is_lost) {
                for done in context.io.unwatch(Owner::Queue(slot).token(), &mut context.pool)? {
                    self.complete(slot, done, ports, context);
                }
                (self.slots[slot as usize], released) = (None, true);
            }
        }
        self.polled.retain(|&slot| self.slots[slot].is_some());
        Ok(released)
    }

    /// Starts on the queues that have become this worker's.
    pub fn adopt(&mut self, new: &Switch, context: &mut Context<'_>) -> io::Result<()> {
        if Arc::ptr_eq(&self.config, &new.queues) {
            return Ok(());
        }
        let held: HashSet<_> =
            self.slots.iter().flatten().map(|it| Arc::as_ptr(&it.queue)).collect();
        let mut slot = 0;
        for queue in share(new, context.index).filter(|it| !held.contains(&Arc::as_ptr(it))) {
            slot += self.slots[slot..].iter().take_while(|it| it.is_some()).count();
            let token = Owner::Queue(slot as u32).token();
            let receiver = match queue.device.source(queue.number) {
                Source::Kernel(channel) => context.io.watch(token, channel).map(|()| None)?,
                Source::Polled(receiver) => {
                    receiver.alarm().map_or(Ok(()), |it| context.io.watch_alarm(token, &it))?;
                    self.polled.push(slot);
                    Some(receiver)
                }
            };
            self.slots.resize_with(self.slots.len().max(slot + 1), || None);
            self.slots[slot] =
                Some(Reading { queue: queue.clone(), receiver, frames: 0, time: Duration::ZERO });
        }
        self.config = new.queues.clone();
        Ok(())
    }

    /// Takes what the kernel has delivered.
    #[inline]
    pub fn complete(
        &mut self,
        slot: u32,
        completion: Completion,
        ports: &mut Ports,
        context: &mut Context<'_>,
    ) {
        let Some(Some(reading)) = self.slots.get_mut(slot as usize) else { return };
        reading.frames += 1;
        match completion {
            Completion::Frame { frame, .. } => ports.arrive(reading.queue.port, frame),
            Completion::Unusable { reason, .. } => {
                context.drops.add(reason, 1);
                ports.count_unusable(reading.queue.port, 1, context);
            }
            Completion::Refused { .. } | Completion::Datagrams { .. } => {}
        }
    }

    /// Fetches a batch from each queue that lies in memory, and has `forward` finish it while it is
    /// in the processor's cache. Returns when the last one was done, if there was one.
    #[inline]
    pub fn poll(
        &mut self,
        ports: &mut Ports,
        context: &mut Context<'_>,
        mut forward: impl FnMut(&mut Ports, &mut Context<'_>),
    ) -> Option<Instant> {
        let mut done = None;
        for &slot in &self.polled {
            let Some(Reading { queue, receiver: Some(receiver), frames, time }) =
                &mut self.slots[slot]
            else {
                continue;
            };
            let dropped = context.drops.total();
            let fetched = ports.fetch(queue.port, |batch: &mut Vec<Frame>| {
                receiver.receive(batch, &mut context.pool, &mut context.drops);
            });
            if context.drops.total() != dropped {
                ports.count_unusable(queue.port, context.drops.total() - dropped, context);
            }
            if fetched != 0 {
                forward(ports, context);
                let now = Instant::now();
                *time += now - done.replace(now).unwrap_or(context.now);
                *frames += fetched as u64;
            }
        }
        done
    }

    /// Whether the worker may sleep, with every queue set to wake it.
    pub fn rest(&mut self) -> bool {
        self.slots.iter_mut().flatten().flat_map(|it| &mut it.receiver).all(|it| it.rest())
    }

    /// What each queue has brought since this was last asked.
    pub fn take_loads(&mut self) -> impl Iterator<Item = QueueLoad> {
        self.slots.iter_mut().flatten().map(|reading| QueueLoad {
            port: reading.queue.port,
            number: reading.queue.number,
            frames: std::mem::take(&mut reading.frames),
            busy: std::mem::take(&mut reading.time),
        })
    }
}

fn share(switch: &Switch, worker: usize) -> impl Iterator<Item = &Arc<Queue>> {
    switch.queues.iter().filter(move |(_, reader)| *reader == worker).map(|(queue, _)| queue)
}
