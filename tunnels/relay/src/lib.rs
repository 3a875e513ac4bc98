//! The overlay's data plane.
