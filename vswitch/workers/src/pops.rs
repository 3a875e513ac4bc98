//! A worker's stations, each of which sits at the uplink of a PoP.

use std::time::{Duration, Instant};

use vswitch_tunnelless::{Station, Turn};

use crate::worker::Context;
use crate::{NetworkId, News, Switch};

pub struct Post {
    pub network: NetworkId,
    /// The index of the uplink.
    pub port: u32,
    pub station: Station,
}

#[derive(Default)]
pub struct Pops {
    pub all: Vec<Post>,
}

impl Context<'_> {
    #[inline]
    pub fn turn(&mut self) -> Turn<'_> {
        let now_us = (self.now - self.epoch).as_micros() as u64;
        Turn { now_us, pool: &mut self.pool, drops: &mut self.drops }
    }
}

impl Pops {
    pub fn reconfigure(&mut self, new: &Switch) {
        let mut old = std::mem::take(&mut self.all);
        for pop in &new.pops {
            let kept = old.extract_if(.., |post| post.network == pop.network).next();
            let mut station =
                kept.map_or_else(|| Station::new(pop.tables.clone()), |it| it.station);
            station.follow(&pop.tables);
            self.all.push(Post { network: pop.network, port: pop.uplink, station });
        }
    }

    /// The station at a port, if that is an uplink.
    #[inline]
    pub fn at(&mut self, port: u32) -> Option<&mut Station> {
        self.all.iter_mut().find(|post| post.port == port).map(|post| &mut post.station)
    }

    /// Passes on what the stations have to tell.
    #[inline]
    pub fn tell(&mut self, context: &Context<'_>) {
        for post in self.all.iter_mut().filter(|post| !post.station.notices.is_empty()) {
            let notices = std::mem::take(&mut post.station.notices);
            context.shared.tell(News::Pop(post.network, context.index, notices));
        }
    }

    pub fn deadline(&self, epoch: Instant) -> Option<Instant> {
        let ms = self.all.iter().filter_map(|post| post.station.deadline()).min()?;
        Some(epoch + Duration::from_millis(ms))
    }
}
