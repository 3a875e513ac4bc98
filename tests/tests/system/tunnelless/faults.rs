//! PoPs that die, restart and change under traffic.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::time::Duration;

use vswitch_lab::{Lab, Result, Traffic, observe_for};

use super::*;
use crate::rigs::*;

#[test]
fn flows_fall_back_when_a_pop_dies_and_return_when_it_is_back() -> Result<()> {
    let lab = Lab::new()?;
    let mut sites = sites(&lab, 3)?;
    add(&sites[0], "--path s1,s2,s3")?;
    let (taps, mut events) = (taps(&sites)?, subscribed(&sites[0].switch, "policy")?);
    let (near, far) = (udp(&sites[0].host, "172.16.1.8:5")?, udp(&sites[2].host, "172.16.3.8:6")?);
    let next_stop = |mark: &str| -> Result<String> {
        assert_carried(&near, &far, mark.as_bytes());
        Ok(ends(&taps[0].expect(marked(mark))?.bytes)[1].ip().to_string())
    };
    assert_eq!(next_stop("before")?, "172.16.2.254");
    sites[1].switch.kill();
    event(&mut events, |it| it["state"] == "waiting")?;
    assert_eq!(next_stop("meanwhile")?, "172.16.3.8");
    sites[0].switch.until_shown("policy list lab --pop s1", "s2 does not answer")?;
    assert_says!(sites[0].switch.cli("status")?, "not in force");
    assert_eq!(sites[0].switch.json("policy list lab")?["silent"][0], "s2");
    assert_says!(
        sites[0].switch.refusal("policy add lab --dport 9 --path s1,s2,s3")?,
        "s2 does not answer"
    );

    sites[1].switch.restart()?;
    event(&mut events, |it| it["state"] == "in-force")?;
    assert_eq!(next_stop("afterwards")?, "172.16.2.254");
    assert_eq!(items(&sites[0].switch.json("policy list lab")?["policies"]).len(), 1);
    Ok(())
}

#[test]
fn flows_that_differ_in_one_field_never_mix_across_expiry_and_a_restart_of_each_pop() -> Result<()>
{
    let lab = Lab::new()?;
    let mut sites = sites(&lab, 3)?;
    sites[0].switch.cli("pop set lab --flow-timeout 2")?;
    add(&sites[0], "--path s1,s2,s3")?;
    forbid_direct_traffic(&sites[0])?;
    let mut sockets = Vec::new();
    for (site, ends) in [(1, ["8:1", "8:2", "9:1"]), (3, ["8:1", "8:2", "9:1"])] {
        let host = &sites[site - 1].host;
        host.address("eth0", &format!("172.16.{site}.9/24"))?;
        sockets.push(ends.map(|end| udp(host, &format!("172.16.{site}.{end}")).unwrap()));
    }
    sockets[1].iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    let mut flows: Vec<_> =
        (0..9).map(|flow| (&sockets[0][flow / 3], &sockets[1][flow % 3])).collect();
    for (round, restarted) in [None, None, Some(0), Some(1), Some(2)].into_iter().enumerate() {
        match restarted {
            Some(site) => sites[site].switch.restart()?,
            None => observe_for(Duration::from_millis(2100 * round as u64))?,
        }
        // In another order, so that each flow would get an ID that another had.
        flows.rotate_left(1);
        let mut arrived = BTreeSet::new();
        until("every flow", || {
            let name =
                |from: SocketAddr, to: &UdpSocket| format!("{from} {}", to.local_addr().unwrap());
            for (from, to) in &flows {
                let text = format!("{} {round}", name(from.local_addr().unwrap(), to));
                from.send_to(text.as_bytes(), to.local_addr().unwrap()).unwrap();
                let mut buffer = [0; 100];
                while let Ok((len, source)) = to.recv_from(&mut buffer) {
                    let (flow, sent_in) =
                        str::from_utf8(&buffer[..len]).unwrap().rsplit_once(' ').unwrap();
                    assert_eq!(flow, name(source, to));
                    arrived.extend((sent_in == round.to_string()).then(|| flow.to_owned()));
                }
            }
            Ok((arrived.len() == 9).then_some(()))
        })?;
    }
    Ok(())
}

#[test]
fn a_change_of_path_or_of_addresses_breaks_no_flow() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 4)?;
    let id = add(&sites[0], "--path s1,s2,s3")?;
    forbid_direct_traffic(&sites[0])?;
    let (mut client, mut server) =
        Traffic::new(&sites[0].host, &sites[2].host, "172.16.3.8:80")?.connect()?;
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let (near, far, taps) =
        (udp(&sites[0].host, "172.16.1.8:5")?, udp(&sites[2].host, "172.16.3.8:6")?, taps(&sites)?);
    for (path, next) in [("s1,s4,s3", 4), ("s1,s3", 3), ("s1,s4,s2,s3", 4), ("s1,s2,s3", 2)] {
        std::thread::scope(|scope| {
            let changing =
                scope.spawn(|| sites[0].switch.cli(&format!("policy set lab {id} --path {path}")));
            while !changing.is_finished() {
                assert_carried(&near, &far, b"meanwhile");
            }
            changing.join().unwrap()
        })?;
        taps[0].drain()?;
        client.write_all(path.as_bytes()).unwrap();
        server.read_exact(&mut vec![0; path.len()]).unwrap();
        assert_eq!(
            ends(&taps[0].expect(marked(path))?.bytes)[1].ip().to_string(),
            format!("172.16.{next}.254")
        );
    }

    sites[1].switch.cli("pop set lab --address 172.16.2.200,172.16.2.201 --gateway 172.16.2.1 --subnet 172.16.2.0/24")?;
    client.write_all(b"moved").unwrap();
    server.read_exact(&mut [0; 5]).unwrap();
    sites[1].switch.cli("pop del lab")?;
    assert_says!(until_state(&sites[0], "waiting")?["reason"].to_string(), "s2");
    Ok(())
}
