//! The control socket, as an outside program sees it.

use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};
use vswitch_lab::{Lab, Result, Switch, until};

use crate::rigs::*;

fn step(method: &str, params: Value) -> Value {
    json!({"method": method, "params": params})
}

#[test]
fn only_the_owner_or_a_named_group_can_use_it() -> Result<()> {
    let lab = Lab::new()?;
    let group = std::fs::metadata(lab.dir()).unwrap().gid();
    for (name, arguments, mode) in
        [("a", String::new(), 0o600), ("b", format!("--group {group}"), 0o660)]
    {
        let switch = Switch::start_with(&lab.host(name)?, &arguments)?;
        let mode_of = |path: &std::path::Path| std::fs::metadata(path).unwrap().mode() & 0o777;
        assert_eq!(mode_of(&switch.launch().run_dir.join("ctl.sock")), mode);
        assert_eq!(mode_of(&switch.launch().state_dir.join("state.db")), 0o600);
    }
    Ok(())
}

#[test]
fn a_batch_is_all_or_nothing() -> Result<()> {
    let (lab, switch) = lone_switch()?;
    let host = &switch.launch().host;
    let good = [
        step("bridge.add", json!({"bridge": "br0"})),
        step("port.add", json!({"bridge": "br0", "port": "t0", "type": "tap"})),
        step("flow.add", json!({"bridge": "br0", "rule": "udp,actions=t0"})),
    ];
    let wrong_rule = step("flow.add", json!({"bridge": "br0", "rule": "udp,actions=t1"}));
    let no_device = step("port.add", json!({"bridge": "br0", "port": "eth9"}));
    for (bad, step) in [(wrong_rule, json!(3)), (no_device, Value::Null)] {
        let steps = [&good[..], &[bad]].concat();
        let error = switch.control()?.call("batch", json!({"steps": steps}))?["error"].take();
        assert_eq!(error["data"]["step"], step, "{error}");
        assert_eq!(switch.json("bridge list")?, json!([]));
        assert_eq!(host.sh("ls /sys/class/net")?.split_whitespace().collect::<Vec<_>>(), ["lo"]);
    }
    lab.write("steps", serde_json::to_string_pretty(&good).unwrap())?;
    switch.cli("batch steps")?;
    assert_says!(switch.cli("flow list br0")?, "udp,actions=output:1");
    Ok(())
}

#[test]
fn faulty_messages_get_their_errors_and_the_connection_goes_on() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    let mut control = switch.control()?;
    let call = |rest: &str| format!(r#"{{"jsonrpc":"2.0","id":1,{rest}}}"#);
    for (line, code, part) in [
        ("{".to_owned(), -32700, "not JSON"),
        ("[".repeat(100_000), -32700, "not JSON"),
        ("7".to_owned(), -32600, "not a request"),
        (call(r#""method":"brige.add""#), -32601, "bridge.add"),
        (call(r#""method":"bridge.add","params":{"bridge":"a","tint":1}"#), -32602, "tint"),
        (call(r#""method":"bridge.del","params":{"bridge":"a"}"#), 1, "no bridge"),
        ("x".repeat(129 * MIB), 3, "128 MiB"),
    ] {
        control.send(&line)?;
        let error = control.receive()?.unwrap()["error"].take();
        assert_eq!(error["code"], code, "{error}");
        assert_says!(error["message"].to_string(), part);
    }
    assert_eq!(control.call("status", json!({}))?["result"]["ready"], true);
    Ok(())
}

#[test]
fn an_array_is_answered_by_one_and_a_notification_not_at_all() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    let mut control = switch.control()?;
    let calls = json!([
        {"jsonrpc": "2.0", "method": "bridge.add", "params": {"bridge": "br0"}},
        {"jsonrpc": "2.0", "id": "x", "method": "bridge.list"},
    ]);
    control.send(&calls.to_string())?;
    let responses = control.receive()?.unwrap();
    assert_eq!(items(&responses).len(), 1);
    assert_eq!(
        (&responses[0]["id"], &responses[0]["result"][0]["name"]),
        (&json!("x"), &json!("br0"))
    );
    Ok(())
}

#[test]
fn stuck_clients_harm_no_one_else() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::new()?;
    let memory = switch.process().resident_mib()?;
    let (mut deaf, mut mumbling) = (switch.control()?, switch.control()?);
    deaf.send(&[r#"{"jsonrpc":"2.0","id":1,"method":"schema"}"#; 3000].join("\n"))?;
    mumbling.send_bytes(br#"{"jsonrpc":"2.0","id":1,"met"#)?;
    for _ in 0..50 {
        switch.ask("flow.add", json!({"bridge": "br0", "rule": "udp,actions=drop"}))?;
    }
    a.reach("10.0.0.2")?;
    assert!(switch.process().resident_mib()? < memory + 20.0);
    mumbling.send(r#"hod":"status"}"#)?;
    assert_eq!(mumbling.receive()?.unwrap()["result"]["ready"], true);
    Ok(())
}

#[test]
fn idle_connections_past_the_limit_shut_no_one_out() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    let mut idle = (0..520).map(|_| switch.control()).collect::<Result<Vec<_>>>()?;
    switch.cli("bridge add br0")?;
    assert_eq!(idle[0].receive()?, None);
    Ok(())
}

#[test]
fn the_command_line_follows_ports_and_peers() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 1, "")?;
    let founder = &cluster.nodes[0];
    let events = founder.host.start(&founder.switch.launch().command("events"))?;
    let mut ports = 0..;
    until("the subscription", || {
        founder.switch.cli(&format!("port add lab x{} --type null", ports.next().unwrap()))?;
        Ok(events.log().contains(" added").then_some(()))
    })?;
    cluster.grow(1, "")?;
    events.until_logged("peer lab n1 linked")?;
    cluster.nodes[1].switch.terminate()?;
    events.until_logged("peer lab n1 unlinked")
}

#[test]
fn the_schema_lists_methods_that_the_daemon_has() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    switch.cli("net create lab")?;
    let schema = switch.ask("schema", json!({}))?;
    assert_eq!(schema, switch.json("schema")?);
    assert!(items(&schema["methods"]).len() > 40);
    for method in items(&schema["methods"]) {
        let response = switch.control()?.call(method["name"].as_str().unwrap(), json!({}))?;
        let needs_more = items(&method["params"]).iter().any(|it| it["required"] == true);
        assert_eq!(response["error"]["code"].as_i64(), needs_more.then_some(-32602), "{response}");
    }
    Ok(())
}

#[test]
fn a_name_cannot_command_the_terminal() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    for command in ["bridge add", "bridge del", "net create lab --name", "flow add br0"] {
        assert!(!switch.refusal(&format!("{command} 'a\x1b[2Jb'"))?.contains('\x1b'), "{command}");
    }
    Ok(())
}
