//! `vswitch demo`.

use vswitch_lab::{Host, Lab, Result, Signal, binary, quote};

/// A host with a temporary folder of its own, and the command for a demo that has no other program.
fn bare(lab: &Lab) -> Result<(Host, String)> {
    let host = lab.host("bare")?;
    host.sh("mkdir tmp")?;
    Ok((host, format!("env -i TMPDIR=tmp {} demo", quote(binary()?))))
}

fn assert_nothing_is_left(host: &Host) -> Result<()> {
    assert_eq!(host.sh("ls tmp; ls /sys/class/net")?, "lo\n");
    Ok(())
}

#[test]
fn it_sends_traffic_shows_a_rule_and_cleans_up() -> Result<()> {
    let lab = Lab::new()?;
    let (host, demo) = bare(&lab)?;
    assert_says!(host.sh(&demo)?, "round trip", "Gbit/s", "0 of 3 answered; the rule dropped 3");
    assert_nothing_is_left(&host)
}

#[test]
fn it_cleans_up_on_ctrl_c() -> Result<()> {
    let lab = Lab::new()?;
    let (host, demo) = bare(&lab)?;
    let demo = host.start(&demo)?;
    demo.until_logged("port add")?;
    demo.signal(Signal::SIGINT)?;
    assert!(!demo.wait()?.success());
    assert_nothing_is_left(&host)
}

#[test]
fn without_privileges_it_uses_a_user_namespace() -> Result<()> {
    let lab = Lab::new()?;
    let (host, demo) = bare(&lab)?;
    let figures =
        host.sh(&format!("unshare --user --map-user=1000 --map-group=1000 {demo} --json"))?;
    assert_says!(figures, "\"pings_dropped_by_rule\": 3");
    Ok(())
}

#[test]
fn without_the_tun_device_it_says_what_is_missing() -> Result<()> {
    let lab = Lab::new()?;
    let (host, demo) = bare(&lab)?;
    host.sh("mount -t tmpfs tmpfs /dev/net")?;
    assert_says!(host.attempt(&demo)?.stderr, "needs /dev/net/tun");
    Ok(())
}
