//! Membership of a network, and the control plane that links its members.
