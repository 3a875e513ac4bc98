//! What STUN and TURN servers send, as a stream. Each message comes once as it is, and once with
//! the transaction ID of the last request.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_link::identity::Secret;
use vswitch_nat::discovery::{Allocation, Errand, Survey, Transport, stun};

fuzz_target!(|stream: &[u8]| {
    let (mut rest, secret, mut now) = (stream, Secret([1; 32]), 0);
    let account = "turn:user:password@server".parse().unwrap();
    let mut allocation = Allocation::new(account, Transport::Udp, secret.clone(), now);
    let (mut survey, mut requests) = (Survey::new(secret), [vec![0; 20], vec![0; 20]]);
    survey.set_servers(&[([192, 0, 2, 1], 3478).into()]);
    while let Some(message) = stun::whole_message(rest).and_then(|len| rest.split_off(..len)) {
        now += 100;
        allocation.send(([192, 0, 2, 2], 9).into(), b"packet", now);
        if allocation.review(now).is_err() {
            return;
        }
        allocation.outbox().for_each(|request| requests[0] = request);
        for errand in survey.review((&[], &[]), || None, now) {
            let Errand::Send(_, request) = errand else { panic!("there is no member to ask") };
            requests[1] = request;
        }
        assert!(
            [allocation.deadline(), survey.deadline()].iter().flatten().all(|time| *time > now)
        );

        let before = (allocation.relayed(), survey.sightings().count());
        if requests.iter().all(|request| request[8..20] != message[8..20]) {
            stun::read_request(message);
            survey.hear_datagram(message, now);
            assert!(allocation.receive(message, now).is_ok());
            assert_eq!((allocation.relayed(), survey.sightings().count()), before);
        }
        let [turn, binding] =
            requests.each_ref().map(|it| [&message[..8], &it[8..20], &message[20..]].concat());
        survey.hear_datagram(&binding, now);
        if allocation.receive(&turn, now).is_err() {
            return;
        }
    }
});
