//! Keeps the host's own stack from seeing what arrives on a `system` port.
//!
//! Packet sockets get a frame before traffic control does, and the IP stack after. So an ingress
//! filter that drops everything leaves the frame to the switch alone. It is classic BPF, which needs
//! no more privilege than the port itself.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};

use super::Netlink;

/// The last priority, so that an operator's own filters, such as a policer, still run.
const PRIORITY: u32 = 0xffff;

const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;
const TC_ACT_SHOT: u32 = 2;

fn message(index: u32, kind: &str, parent: u32, handle: u32) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    (message.header.parent, message.header.handle) = (TcHandle::from(parent), handle.into());
    message.attributes.push(TcAttribute::Kind(kind.to_owned()));
    message
}

fn filter(index: u32) -> TcMessage {
    let mut filter = message(index, "bpf", 0xffff_fff2, 1);
    filter.header.info = PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    filter
}

impl Netlink {
    /// Hides the frames that an interface receives from the host's stack.
    pub fn shield(&mut self, index: u32) -> io::Result<()> {
        let hooks = message(index, "clsact", 0xffff_fff1, 0xffff_0000);
        match self.request(NewQueueDiscipline(hooks), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let mut program = (libc::BPF_RET as u16).to_ne_bytes().to_vec();
        program.extend([0, 0].into_iter().chain(TC_ACT_SHOT.to_ne_bytes()));
        let option = |kind, value| TcOption::Other(DefaultNla::new(kind, value));
        let mut filter = filter(index);
        filter.attributes.push(TcAttribute::Options(vec![
            option(TCA_BPF_OPS_LEN, 1u16.to_ne_bytes().into()),
            option(TCA_BPF_OPS, program),
            option(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes().into()),
        ]));
        self.request(NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    /// Gives the interface back to the host's stack.
    pub fn unshield(&mut self, index: u32) -> io::Result<()> {
        self.request(DelTrafficFilter(filter(index)), 0).map(drop)
    }
}
