//! How long a TCP stream stands still while something happens to its path.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vswitch_lab::{PATIENCE, observe_for};

/// Sends blocks, each when the last has arrived, for as long as `events` takes. In milliseconds.
pub fn longest_stall(
    stream: &(TcpStream, TcpStream),
    events: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    const BLOCK: usize = 8000;
    let ((mut near, mut far), done) = ((&stream.0, &stream.1), &AtomicBool::new(false));
    far.set_read_timeout(Some(PATIENCE))?;
    let send = move || {
        let (mut longest, mut arrived) = (Duration::ZERO, [0; BLOCK]);
        for fill in (0..=u8::MAX).cycle().take_while(|_| !done.load(Relaxed)) {
            let start = Instant::now();
            near.write_all(&[fill; BLOCK])?;
            far.read_exact(&mut arrived).context("the stream broke")?;
            ensure!(arrived == [fill; BLOCK], "the stream was damaged");
            longest = longest.max(start.elapsed());
            observe_for(Duration::from_millis(5))?;
        }
        Ok(longest.as_secs_f64() * 1e3)
    };
    std::thread::scope(|scope| {
        let sender = scope.spawn(send);
        let outcome = events();
        done.store(true, Relaxed);
        outcome.and(sender.join().expect("sending does not panic"))
    })
}
