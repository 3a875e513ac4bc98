//! Timers for code that is handed the time.

/// The sooner of two deadlines.
pub fn earliest<T: Ord>(a: Option<T>, b: Option<T>) -> Option<T> {
    a.into_iter().chain(b).min()
}

/// The earliest time for which something has asked to be looked at again.
#[derive(Clone, Copy, Debug)]
pub struct Alarm<T> {
    /// The time now.
    pub now: T,
    /// When it rings.
    pub next: Option<T>,
}

impl<T: Copy + Ord> Alarm<T> {
    /// An alarm that is not set.
    pub fn new(now: T) -> Alarm<T> {
        Alarm { now, next: None }
    }

    /// Whether `time` has come. If not, the alarm will ring by then.
    pub fn reached(&mut self, time: T) -> bool {
        if time > self.now {
            self.next = earliest(self.next, Some(time));
        }
        time <= self.now
    }

    /// Has the alarm ring by `time`, and returns that.
    pub fn set(&mut self, time: T) -> T {
        self.reached(time);
        time
    }
}
