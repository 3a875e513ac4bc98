//! The stateful services that actions call on.
