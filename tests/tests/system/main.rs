//! The real program, on real packets, driven as its users drive it.

/// Asserts that a text holds each of some parts.
macro_rules! assert_says {
    ($text:expr, $($part:expr),+ $(,)?) => {{
        let text: &str = &$text;
        $(assert!(text.contains($part), "{:?} is not in:\n{text}", $part);)+
    }};
}

mod admission;
mod afxdp;
mod daemon;
mod demo;
mod flows;
mod hazards;
mod keys;
mod manual;
mod nat;
mod offloads;
mod ovstack;
mod ports;
mod rigs;
mod ring;
mod routing;
mod shared_settings;
mod socket;
mod state;
mod tunnel;
mod tunnelless;
mod vhost;
mod workers;
mod workloads;
