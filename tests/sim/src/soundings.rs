//! The probes that keep each link's path, as the control plane hears of them.

use std::collections::BTreeMap;
use std::time::Duration;

use vswitch_link::{Event, LinkId, Sounding};

use crate::Network;
use crate::links::KEEP_ALIVE_MS;
use crate::network::Timer;

/// How long after a round trip an unanswered probe makes a path count as failed.
const FAILURE_MS: u64 = 600;

#[derive(Default)]
struct Path {
    /// When it is next timed.
    due_at: u64,
    lost: u8,
}

#[derive(Default)]
pub struct Soundings {
    next_at: Option<u64>,
    paths: BTreeMap<LinkId, Path>,
}

impl Network {
    /// Puts a machine's next probes on the agenda, if it wants to hear of them.
    pub(crate) fn plan_soundings(&mut self, machine: usize) {
        let Some(process) = self.machines[machine].process_mut() else { return };
        if let (None, Some(period)) = (process.soundings.next_at, process.overlay.sounding_period())
        {
            let time = self.now_ms + KEEP_ALIVE_MS.min(period.as_millis() as u64);
            process.soundings.next_at = Some(time);
            self.timers.add(time, (machine, Timer::Sound));
        }
    }

    pub(crate) fn sound(&mut self, machine: usize) {
        let (now, links) = (self.now(), &mut self.links);
        let Some(process) = self.machines[machine].process_mut() else { return };
        let is_due = process.soundings.next_at.take_if(|time| *time == now.ms).is_some();
        let Some(period) = process.overlay.sounding_period().filter(|_| is_due) else { return };
        let mut old = std::mem::take(&mut process.soundings.paths);
        for link in process.overlay.adjacencies().map(|it| it.link).collect::<Vec<_>>() {
            let (mut path, far) = (old.remove(&link).unwrap_or_default(), links.far_machine(link));
            let rtt_ms =
                links.underlay.draw_delay(machine, far) + links.underlay.draw_delay(far, machine);
            if links.carries_to(link).is_none() || !links.underlay.reaches(far, machine) {
                path.due_at = 0;
                self.timers.add(now.ms + rtt_ms + FAILURE_MS, (machine, Timer::Silence(link)));
            } else if links.underlay.loses_between(machine, far)
                || links.underlay.loses_between(far, machine)
            {
                path.lost = path.lost.saturating_add(1);
            } else if path.due_at <= now.ms {
                let sounding =
                    Sounding::Echo { rtt: Duration::from_millis(rtt_ms), lost: path.lost };
                process.overlay.handle(Event::Sounded { link, sounding }, now);
                path = Path { due_at: now.ms + period.as_millis() as u64, lost: 0 };
            }
            process.soundings.paths.insert(link, path);
        }
        self.with_overlay(machine, |_, _| {});
    }

    /// Tells a machine anything of its link to a neighbour, as a faulty clock might.
    pub fn mislead(&mut self, machine: usize, neighbour: usize, sounding: Sounding) {
        let link = self.link_between(machine, neighbour);
        self.with_overlay(machine, |overlay, now| {
            overlay.handle(Event::Sounded { link, sounding }, now)
        });
    }

    pub(crate) fn fall_silent(&mut self, machine: usize, link: LinkId) {
        let path = self.machines[machine].process().and_then(|it| it.soundings.paths.get(&link));
        if path.is_some_and(|path| path.due_at == 0) {
            let event = Event::Sounded { link, sounding: Sounding::Silence };
            self.with_overlay(machine, |overlay, now| overlay.handle(event, now));
        }
    }
}
