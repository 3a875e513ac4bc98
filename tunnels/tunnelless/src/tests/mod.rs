//! Whole PoPs on virtual time.

mod flows;
mod paths;
mod world;
