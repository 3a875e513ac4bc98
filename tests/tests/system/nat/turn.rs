//! Links through a TURN server.

use vswitch_lab::Coturn;

use super::*;

/// Two members with no other, each given `--turn URL`.
fn pair(world: &World, nats: [Nat; 2], url: &str) -> Result<([Member; 2], [Site; 2])> {
    let (sites, options) = (world.sites(nats)?, format!("--turn '{url}'"));
    sites
        .iter()
        .for_each(|site| site.host.set_env("SSL_CERT_FILE", site.host.dir().join("ca.pem")));
    let a = world.enrol(&sites[0].host, None, &options)?;
    let b = world.enrol(&sites[1].host, Some(&a), &options)?;
    Ok(([a, b], sites))
}

#[test]
fn a_turn_server_alone_joins_two_nats_and_is_left_for_a_direct_path() -> Result<()> {
    for (nat, link) in [(Nat::Randomizing, "relayed"), (Nat::PortRestricted, "direct")] {
        let lab = Lab::new()?;
        let world = World::new(&lab)?;
        let turn = Coturn::start(&world.internet, Coturn::ACCOUNT)?;
        let ([a, b], _) = pair(&world, [nat; 2], &turn.url())?;
        a.until_link(&b, link)?;
        a.assert_reaches(&b)?;
        assert_eq!(a.peer(&b)?["relay"].as_str(), (link == "relayed").then_some("TURN"));
    }
    Ok(())
}

#[test]
fn where_udp_is_blocked_turn_goes_over_tcp_by_itself() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let turn = Coturn::start(&world.internet, Coturn::ACCOUNT)?;
    let [blocked, other] = world.sites([Nat::Blocking, Nat::PortRestricted])?;
    let p = world.public("p", None)?;
    let b = world.enrol(&other.host, Some(&p), "")?;
    let a = world.enrol(&blocked.host, Some(&p), &format!("--turn {}", turn.url()))?;
    for other in [&p, &b] {
        a.until_link(other, "relayed")?;
        a.assert_reaches(other)?;
    }
    a.until_hindered(&p, "udp-blocked")?;
    assert_says!(a.switch.cli("net check")?, "udp-blocked", "over TCP");
    Ok(())
}

#[test]
fn turn_goes_over_tls_to_a_server_that_is_trusted_and_to_no_other() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    world.internet.core.sh(
        "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         for ca in ca other; do $new -subj /CN=$ca -keyout $ca.key -out $ca.pem; done
         $new -subj /CN=turn -CA ca.pem -CAkey ca.key -keyout turn.key -out turn.pem \
             -addext subjectAltName=IP:11.0.0.2 -addext basicConstraints=CA:FALSE",
    )?;
    let keys = format!("--cert {0}/turn.pem --pkey {0}/turn.key", lab.dir().display());
    let turn = Coturn::start(&world.internet, &format!("{} {keys}", Coturn::ACCOUNT))?;
    let ([a, mut b], _) = pair(&world, [Nat::Blocking; 2], &turn.url().replace("turn:", "turns:"))?;
    a.assert_reaches(&b)?;
    assert_says!(a.switch.cli("net check")?, "11.0.0.2:5349 over TLS");

    b.host.set_env("SSL_CERT_FILE", lab.dir().join("other.pem"));
    b.switch.restart()?;
    b.switch.until_shown("status", "invalid peer certificate")
}

#[test]
fn wrong_credentials_are_named_and_right_ones_mend_it() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let turn = Coturn::start(&world.internet, Coturn::ACCOUNT)?;
    let (sites, wrong) =
        (world.sites([Nat::Randomizing; 2])?, turn.url().replace("secret", "hunter2"));
    let a = world.enrol(&sites[0].host, None, &format!("--turn {wrong}"))?;
    a.switch.until_shown("status", "refuses the user name or the password")?;
    for shown in
        [a.switch.cli("status --json")?, a.switch.cli("net list")?, a.switch.process().log()]
    {
        assert!(!shown.contains("hunter2"), "{shown}");
    }
    a.switch.cli(&format!("net set lab --turn {}", turn.url()))?;

    let (b, join) = (Switch::start(&sites[1].host)?, format!("net join {} --wait 0", a.token()?));
    assert_says!(b.refusal(&join)?, "if --turn names the same one");
    assert_says!(
        b.refusal(&format!("{join} --turn {wrong}"))?,
        "refuses the user name or the password"
    );
    b.cli(&format!("{join} --turn {}", turn.url()))?;
    sites[1].host.reach(&a.address)
}

#[test]
fn an_allocation_outlasts_its_nonce_and_is_made_again_until_its_credentials_expire() -> Result<()> {
    const OPTIONS: &str = "--use-auth-secret --static-auth-secret shared --stale-nonce=1";
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let mut turn = Coturn::start(&world.internet, OPTIONS)?;
    let address = turn.address.clone();
    let url_lasting = |seconds: u32| {
        world.internet.core.sh(&format!(
            "user=$(($(date +%s) + {seconds})):lab
             printf turn:$user:%s@{address} $(printf $user | openssl sha1 -hmac shared -binary | base64)"
        ))
    };
    let (p, site) = (world.public("p", None)?, world.internet.site("a", Nat::Blocking)?);
    let a = world.enrol(&site.host, Some(&p), &format!("--turn {}", url_lasting(3600)?))?;
    // A Refresh has met a stale nonce by the end of this.
    let pings = Ping { count: 17, interval: Duration::from_secs(1), ..Ping::default() };
    assert!(!pings.send(&a.host, &p.address)?.is_empty());
    assert_eq!(a.logged("relays at"), 1);
    let stream = a.traffic(&p)?.connect()?;
    turn.restart(OPTIONS)?;
    assert_alive(&stream);

    a.switch.cli(&format!("net set lab --turn {}", url_lasting(2)?))?;
    vswitch_lab::observe_for(Duration::from_secs(4))?;
    turn.restart(OPTIONS)?;
    a.switch.until_shown("status", "may be wrong or have expired")?;
    a.switch.cli(&format!("net set lab --turn {}", url_lasting(3600)?))?;
    assert_alive(&stream);
    Ok(())
}

#[test]
fn a_stream_through_turn_survives_a_nat_that_forgets_the_allocations_mapping() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let turn = Coturn::start(&world.internet, Coturn::ACCOUNT)?;
    let ([a, b], sites) = pair(&world, [Nat::Randomizing; 2], &turn.url())?;
    let stream = a.traffic(&b)?.connect()?;
    for site in &sites {
        site.forget()?;
        assert_alive(&stream);
    }
    Ok(())
}
