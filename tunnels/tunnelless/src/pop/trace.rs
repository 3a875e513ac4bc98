//! Says what a PoP would do with a frame, from the workers' own tables, and changes nothing.

use vswitch_packet::{DropReason, Frame, Layout};

use super::Pop;
use crate::station::untagged;
use crate::tables::{FIRST_PORT, Fate};
use crate::{Directory, Flow};

/// What becomes of a frame at the uplink.
#[derive(Debug, PartialEq)]
pub enum Traced {
    /// It goes on in the direction that it had, rewritten or not.
    Onward(Frame),
    /// It leaves by the uplink again.
    Bounced(Frame),
    /// It goes no further.
    Dropped(DropReason),
}

fn read(frame: &Frame) -> Option<(Flow, Layout)> {
    let layout = untagged(frame)?;
    Some((Flow::of(frame, &layout)?, layout))
}

impl Pop {
    /// For a frame that comes by the uplink to one of this PoP's addresses: its fate, and the reason.
    pub fn trace_arrival(&self, frame: &Frame, now_ms: u64) -> Option<(Traced, String)> {
        let (tables, mut frame) = (&self.tables, frame.clone());
        let (flow, layout) = read(&frame)
            .filter(|it| tables.site.card.addresses.contains(&it.0.addresses[1].into()))?;
        let ([label, port], gateway) =
            (flow.ports, tables.gateway(flow.family()).unwrap_or_default());
        let unknown = |why: String| Some((Traced::Dropped(DropReason::SteerUnknown), why));
        match tables.arrival(&flow) {
            None => unknown(format!(
                "no policy comes from {:?} with the local ID {label}",
                flow.addresses[0]
            )),
            Some((Fate::Probe(_), _)) => {
                unknown(format!("the local ID {label} is for a path's probes"))
            }
            Some((Fate::Bounce(leg, onward), id)) => {
                leg.write(flow.protocol, *onward, id)?.stamp(
                    &mut frame,
                    &layout,
                    [tables.site.mac, gateway],
                );
                Some((
                    Traced::Bounced(frame),
                    format!("the local ID {label} is bounced, as {onward}"),
                ))
            }
            Some((Fate::Restore(table), id)) => {
                let entry = self.terminus.get((*table, id), now_ms);
                let Some(entry) = entry.filter(|it| it.flow.protocol == flow.protocol) else {
                    return unknown(format!(
                        "the local ID {label} ends here, and has no ONAT ID {port}"
                    ));
                };
                entry.flow.stamp(
                    &mut frame,
                    &layout,
                    [gateway, entry.host.mac().unwrap_or_default()],
                );
                Some((
                    Traced::Onward(frame),
                    format!("the local ID {label} ends here, and the ONAT ID {port} is restored"),
                ))
            }
        }
    }

    /// For a frame that the bridge sends to the uplink, if a policy is for it: that one's number, the
    /// frame as it leaves, and the reason.
    pub fn trace_departure(
        &self,
        frame: &Frame,
        directory: &dyn Directory,
    ) -> Option<(u64, Frame, String)> {
        let (tables, mut frame) = (&self.tables, frame.clone());
        let is_own = frame.get(6..12) == Some(&tables.site.mac.0);
        let (flow, layout) = read(&frame).filter(|_| !is_own)?;
        let number = tables.policy_of(&flow)?;
        let standing = self.standing(number, directory)?;
        let Some(course) = tables.courses.get(&number) else {
            let reason = standing.reason.unwrap_or_default();
            return Some((
                number,
                frame,
                format!("is not in force, so the ordinary route is taken: {reason}"),
            ));
        };
        let known = self.onat.id_of(course.table, &flow);
        let macs = [tables.site.mac, tables.gateway(flow.family()).unwrap_or_default()];
        let onward =
            course.leg.write(flow.protocol, course.label, known.unwrap_or(FIRST_PORT.into()))?;
        onward.stamp(&mut frame, &layout, macs);
        let names: Vec<_> = standing.pops.iter().map(|&pop| directory.name(pop)).collect();
        let entry = match known {
            Some(id) => format!("the ONAT ID {}", id as u16),
            None => "a new ONAT ID, for which this packet would wait".to_owned(),
        };
        Some((
            number,
            frame,
            format!(
                "steers it by {}, with the local ID {} and {entry}",
                names.join(","),
                course.label
            ),
        ))
    }
}
