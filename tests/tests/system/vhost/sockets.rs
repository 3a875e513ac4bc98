//! The socket's file, who may connect, and a port's settings.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;

use vswitch_lab::guest::request;

use super::*;

fn bridge() -> Result<(Lab, Switch)> {
    let (lab, switch) = lone_switch()?;
    switch.cli("bridge add br0")?;
    Ok((lab, switch))
}

#[test]
fn a_stale_socket_is_replaced_and_the_new_one_goes_with_its_port() -> Result<()> {
    let (lab, switch) = bridge()?;
    let path = lab.dir().join("vm");
    drop(UnixListener::bind(&path).unwrap());
    // A child that another test is starting may hold the listener for a moment.
    until("the socket to be stale", || Ok(FrontEnd::connect(&path).err()))?;
    for _ in 0..3 {
        add_port(&switch, "br0", "vm", "--type vhost-user")?;
        assert_ne!(FrontEnd::connect(&path)?.ask(request::GET_FEATURES, &[])?, 0);
        switch.cli("port del br0 vm")?;
        assert!(!path.exists());
    }
    Ok(())
}

#[test]
fn a_live_socket_a_file_and_a_link_are_left_alone() -> Result<()> {
    let (lab, switch) = bridge()?;
    let _listener = UnixListener::bind(lab.dir().join("live")).unwrap();
    lab.write("file", "precious")?;
    symlink("nowhere", lab.dir().join("link")).unwrap();
    for (name, reason) in
        [("live", "listening"), ("file", "not a socket"), ("link", "not a socket")]
    {
        let inode = || fs::symlink_metadata(lab.dir().join(name)).unwrap().ino();
        let before = inode();
        let refusal = add_port(&switch, "br0", name, "--type vhost-user").unwrap_err();
        assert_says!(refusal.to_string(), reason);
        assert_eq!(inode(), before);
    }
    Ok(())
}

#[test]
fn a_socket_is_private_unless_its_folder_hands_down_a_group() -> Result<()> {
    let (lab, switch) = bridge()?;
    for (name, folder_mode, mode) in [("private", 0o755, 0o600), ("shared", 0o2750, 0o660)] {
        fs::set_permissions(lab.dir(), PermissionsExt::from_mode(folder_mode)).unwrap();
        add_port(&switch, "br0", name, "--type vhost-user")?;
        assert_eq!(fs::metadata(lab.dir().join(name)).unwrap().mode() & 0o777, mode);
    }
    Ok(())
}

#[test]
fn a_second_front_end_is_turned_away() -> Result<()> {
    let wires = Wires::new()?;
    let ((mut from, _from), (mut to, _to)) = (wires.guest("v1", 0)?, wires.guest("v2", 0)?);
    FrontEnd::connect(&wires.lab.dir().join("v1"))?.until_dismissed()?;
    assert_carries(&mut from, &mut to, &[10])
}

#[test]
fn a_client_port_waits_for_each_guest_and_leaves_its_socket() -> Result<()> {
    let (lab, switch) = bridge()?;
    add_port(&switch, "br0", "vm", "--type vhost-user-client")?;
    let path = lab.dir().join("vm");
    for _ in 0..2 {
        assert_eq!(until_state(&switch, "vm", "down")?["error"], Value::Null);
        let _ = fs::remove_file(&path);
        let front_end = FrontEnd::accept(&UnixListener::bind(&path).unwrap())?;
        Scripted::new(0, 1)?.attach(&front_end)?;
        until_state(&switch, "vm", "up")?;
    }
    switch.cli("port del br0 vm")?;
    assert!(path.exists());
    Ok(())
}

#[test]
fn a_guest_is_held_to_the_ports_offloads_queues_and_mtu() -> Result<()> {
    let (lab, switch) = bridge()?;
    add_port(&switch, "br0", "vm", "--type vhost-user --offloads off --queues 2 --mtu 1400")?;
    let connect = || FrontEnd::connect(&lab.dir().join("vm"));
    let front_end = connect()?;
    let offloads = feature::CSUM | feature::HOST_TSO | feature::GUEST_CSUM | feature::GUEST_TSO;
    assert_eq!(front_end.ask(request::GET_FEATURES, &[])? & offloads, 0);
    front_end.send(request::NET_SET_MTU, &[1500], &[])?;
    switch.until_shown("port show br0 vm", "68 to 1400")?;
    assert!(Scripted::new(0, 3)?.attach(&connect()?).is_err());
    switch.until_shown("port show br0 vm", "has only 2")
}

#[test]
fn a_new_mtu_holds_at_once_and_new_offloads_for_the_next_front_end() -> Result<()> {
    let wires = Wires::new()?;
    let ((mut from, _first), (mut to, second)) = (wires.guest("v1", 0)?, wires.guest("v2", 0)?);
    wires.switch.cli("port set br0 v2 --mtu 500 --offloads off")?;
    from.send(&numbered(0, 1000))?;
    wires.until_dropped("too_big", 1)?;
    wires.switch.cli("port set br0 v2 --mtu 1500")?;
    assert_carries(&mut from, &mut to, &[1000])?;
    second.leave()?;
    assert_eq!(wires.connect("v2")?.ask(request::GET_FEATURES, &[])? & feature::CSUM, 0);
    Ok(())
}

#[test]
fn a_socket_passes_to_another_port_in_one_batch() -> Result<()> {
    let (lab, switch) = bridge()?;
    add_port(&switch, "br0", "old", "--type vhost-user")?;
    let path = lab.dir().join("old");
    let new = json!({"bridge": "br0", "port": "new", "type": "vhost-user", "path": path});
    let steps = json!([
        {"method": "port.del", "params": {"bridge": "br0", "port": "old"}},
        {"method": "port.add", "params": new},
    ]);
    switch.ask("batch", json!({"steps": steps}))?;
    let (guest, front_end) = (Scripted::new(0, 1)?, FrontEnd::connect(&path)?);
    guest.attach(&front_end)?;
    until_state(&switch, "new", "up").map(drop)
}
