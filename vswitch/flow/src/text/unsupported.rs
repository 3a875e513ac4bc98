//! The words of Open vSwitch that have no meaning here, so that each is refused as such and not
//! mistaken for a slip of the keyboard.

const FIELDS: &str = "actset_output check_overlap conj_id dp_hash importance mpls mplsm \
    nd_options_type nd_reserved nsi nsp out_group packet_type pkt_mark recirc_id skb_priority \
    tunnel_id";

const FIELD_FAMILIES: &str = "ct_ gtpu_ mpls_ nsh ERICOXM_ NXOXM_ tun_ NXM_NX_CT_ NXM_NX_TUN_ \
    NXM_NX_CONJ_ID NXM_NX_DP_HASH NXM_NX_MPLS_ NXM_NX_PKT_MARK NXM_NX_RECIRC_ID OXM_OF_MPLS_ \
    OXM_OF_TUNNEL_ID OXM_OF_ACTSET_OUTPUT OXM_OF_PACKET_TYPE ONFOXM_ET_ACTSET_OUTPUT";

const ACTIONS: &str = "bundle bundle_load check_pkt_larger clear_actions clone conjunction \
    controller ct ct_clear debug_recirc debug_slow dec_mpls_ttl dec_nsh_ttl decap delete_field \
    encap enqueue exit fin_timeout group learn meter move multipath nat note output_reg pop \
    pop_mpls pop_queue push push_mpls sample set_mpls_label set_mpls_tc set_mpls_ttl set_queue \
    set_tunnel set_tunnel64 table write_actions";

pub(super) fn is_field(name: &str) -> bool {
    FIELDS.split_whitespace().any(|field| field == name)
        || FIELD_FAMILIES.split_whitespace().any(|family| name.starts_with(family))
}

pub(super) fn is_action(name: &str) -> bool {
    ACTIONS.split_whitespace().any(|action| action.eq_ignore_ascii_case(name))
}
