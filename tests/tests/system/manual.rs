//! The manual's examples run as they are written.

use vswitch_lab::{Result, Switch, quote};

use crate::rigs::*;

const CONTROL_SOCKET: &str = include_str!("../../../docs/control-socket.md");

/// A page's examples in one language, aimed at this daemon's run folder.
fn examples(page: &str, language: &str, switch: &Switch) -> String {
    let fence = format!("```{language}\n");
    let blocks = page.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap());
    let run_dir = switch.launch().run_dir.to_str().unwrap();
    blocks.collect::<String>().replace("/run/vswitch", run_dir)
}

#[test]
fn the_control_socket_can_be_driven_from_a_shell_and_from_python() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    let host = &switch.launch().host;
    assert_says!(host.sh(&examples(CONTROL_SOCKET, "sh", &switch))?, r#""result":{}"#);
    let script = quote(examples(CONTROL_SOCKET, "python", &switch));
    assert_says!(host.sh(&format!("python3 -c {script}"))?, "hard_timeout");
    assert_eq!(items(&switch.json("bridge list")?).len(), 2);
    Ok(())
}

#[test]
fn every_method_is_in_the_manual() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    for method in items(&switch.json("schema")?["methods"]) {
        assert_says!(CONTROL_SOCKET, &*format!("`{}`", method["name"].as_str().unwrap()));
    }
    Ok(())
}
