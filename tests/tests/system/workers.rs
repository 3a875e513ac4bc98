//! Many cores.
