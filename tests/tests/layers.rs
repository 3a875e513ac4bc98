//! Dependencies between the crates point one way.

use std::process::Command;

use serde_json::Value;

/// A crate may use only those of later rows.
const LAYERS: &[&[&str]] = &[
    &["vswitch", "vswitch-perf"],
    &["vswitch-daemon", "vswitch-lab", "vswitch-sim"],
    &["vswitch-workers", "vswitch-api", "vswitch-store"],
    &["vswitch-overlay"],
    &["vswitch-flow", "vswitch-relay", "vswitch-tunnelless"],
    &["vswitch-nat"],
    &["vswitch-link", "vswitch-ports", "vswitch-services"],
    &["vswitch-packet"],
];

/// These are handed time and bytes, so that the simulator can run them.
const PURE: &[&str] =
    &["flow", "link", "nat", "overlay", "packet", "relay", "services", "tunnelless"];
const IMPURE: &[&str] = &["io-uring", "libc", "mio", "nix", "socket2", "vswitch-ports"];

#[test]
fn each_crate_uses_only_those_below_it() {
    let arguments = ["metadata", "--no-deps", "--offline", "--format-version=1"];
    let output = Command::new(env!("CARGO")).args(arguments).output().unwrap();
    let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();
    let layer = |name: &str| {
        LAYERS.iter().position(|row| row.contains(&name)).unwrap_or_else(|| panic!("{name}"))
    };
    let packages = metadata["packages"].as_array().unwrap();
    assert_eq!(packages.len(), LAYERS.concat().len());
    for package in packages {
        let user = package["name"].as_str().unwrap();
        let is_pure = PURE.iter().any(|name| user == format!("vswitch-{name}"));
        let all = package["dependencies"].as_array().unwrap().iter();
        for used in all.filter(|it| it["kind"].is_null()).map(|it| it["name"].as_str().unwrap()) {
            assert!(
                !used.starts_with("vswitch") || layer(user) < layer(used),
                "{user} uses {used}"
            );
            assert!(!is_pure || !IMPURE.contains(&used), "{user} uses {used}");
        }
    }
}
