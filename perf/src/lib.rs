//! Measures vswitch beside other switches and tunnels.
