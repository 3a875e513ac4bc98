//! What a rule does.

use crate::PortNo;
use crate::field::Field;

/// One action or instruction, in the form that it was written in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Sends the frame, as it now is, to an ordinary or a reserved port.
    Output(PortNo),
    /// `set_field` or `load`. The rule's match meets the field's prerequisite.
    Set {
        field: Field,
        value: u128,
        mask: u128,
    },
    /// One of OpenFlow 1.0's `mod_` actions, which does nothing to a frame without the field.
    Modify {
        field: Field,
        value: u64,
    },
    /// Adds an outer tag of this EtherType.
    PushVlan(u16),
    PopVlan,
    DecTtl,
    /// Runs the rule found in `table` as if the frame came from `port`, and comes back.
    Resubmit {
        port: Option<PortNo>,
        table: Option<u8>,
    },
    WriteMetadata {
        value: u64,
        mask: u64,
    },
    /// Goes on in a later table. Always a rule's last action.
    GotoTable(u8),
}
