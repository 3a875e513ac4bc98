//! Flows that are steered through PoPs, between Linux routers that filter by reverse path.

mod faults;
mod measures;
mod policies;
mod rewrites;

use std::net::{SocketAddr, UdpSocket};

use serde_json::Value;
use vswitch_lab::{Host, Lab, PATIENCE, PopSite, Result, Wire, binary, until};
use vswitch_packet::Layout;
use vswitch_packet::layout::read16;

fn sites(lab: &Lab, count: usize) -> Result<Vec<PopSite>> {
    PopSite::many(lab, &binary()?, count, "--cores none")
}

/// Adds a policy, and returns its ID.
fn add(site: &PopSite, options: &str) -> Result<String> {
    Ok(site.switch.cli(&format!("policy add lab {options}"))?.trim().to_owned())
}

/// The first policy that starts at a site.
fn policy(site: &PopSite) -> Result<Value> {
    Ok(site.switch.json(&format!("policy list lab --pop s{}", site.number))?["policies"][0].take())
}

fn until_state(site: &PopSite, state: &str) -> Result<Value> {
    until(state, || Ok(Some(policy(site)?).filter(|policy| policy["state"] == state)))
}

/// Has the first site's ISP drop what its host sends straight to another site.
fn forbid_direct_traffic(site: &PopSite) -> Result<()> {
    site.filter(&format!("ip saddr 172.16.{}.8", site.number))?;
    site.filter(&format!("ip6 saddr fd00:{}::8", site.number))
}

fn udp(host: &Host, address: &str) -> Result<UdpSocket> {
    let socket = host.enter(|| UdpSocket::bind(address))?.unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    Ok(socket)
}

/// Sends a datagram, which must arrive as it was and from where it was sent.
#[track_caller]
fn assert_carried(from: &UdpSocket, to: &UdpSocket, payload: &[u8]) {
    from.send_to(payload, to.local_addr().unwrap()).unwrap();
    let mut buffer = vec![0; 1 << 16];
    let (len, source) = to.recv_from(&mut buffer).unwrap();
    assert!((&buffer[..len], source) == (payload, from.local_addr().unwrap()));
}

/// What each site's router gets from that site.
fn taps(sites: &[PopSite]) -> Result<Vec<Wire>> {
    sites.iter().map(|site| Wire::open(&site.router, "lan")).collect()
}

/// The source and the destination of a frame.
fn ends(frame: &[u8]) -> [SocketAddr; 2] {
    let layout = Layout::parse(frame).unwrap();
    [0, 1].map(|end| (layout.ips(frame).unwrap()[end], read16(frame, layout.l4 + 2 * end)).into())
}
