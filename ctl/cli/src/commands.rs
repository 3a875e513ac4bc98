//! Carries out each command, which for most is one call of the control socket.

use std::io::{self, Write};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vswitch_api::daemon::Batch;
use vswitch_api::event::{Event, Subscribe, Topic};
use vswitch_api::flow::FlowReplace;
use vswitch_api::keys::KeyOwner;
use vswitch_api::overlay::IdGet;
use vswitch_api::{ClientError, Kind};
use vswitch_daemon::Options;

use crate::arguments::*;
use crate::session::{Session, print, remark};
use crate::show::{self, bridge, flow, graph, nat, network, overlay, pop, routing, status};
use crate::{demo, input, run};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub fn execute(Arguments { command, state_dir, run_dir, json }: Arguments) -> Result<()> {
    let folders = Options::new(state_dir, run_dir);
    let connect = || {
        // A client works without them, and may lack the right to make them.
        let _ = folders.make_folders();
        Session::open(&folders.run_dir, json)
    };
    match command {
        Command::Demo => demo::run(json),
        Command::Run(_) if json => anyhow::bail!("--json does not apply to `vswitch run`"),
        Command::Run(arguments) => run::run(arguments, folders),
        Command::Schema => print(true, &vswitch_api::schema(), |_, _| Ok(())),
        Command::Status(it) => connect()?.report(&it, status::status),
        Command::Counters(it) => connect()?.report(&it, status::counters),
        Command::Workers(it) => connect()?.report(&it, |out, all| status::workers(out, all)),
        Command::Bridge(Bridge::Add(it)) => connect()?.change(&it),
        Command::Bridge(Bridge::Set(it)) => connect()?.change(&it),
        Command::Bridge(Bridge::Del(it)) => connect()?.change(&it),
        Command::Bridge(Bridge::List(it)) => {
            connect()?.report(&it, |out, all| bridge::bridges(out, all))
        }
        Command::Mac(Mac::List(it)) => {
            connect()?.report(&it, |out, all| bridge::stations(out, all))
        }
        Command::Mac(Mac::Flush(it)) => connect()?.change(&it),
        Command::Port(command) => port(connect()?, command),
        Command::Flow(command) => rules(connect()?, command),
        Command::Trace(it) => connect()?.report(&it, |out, all| flow::trace(out, all)),
        Command::Net(command) => net(connect()?, *command),
        Command::Peer(Peers::List(it)) => {
            connect()?.report(&it, |out, all| network::peers(out, all))
        }
        Command::Route(Paths::List(it)) => {
            connect()?.report(&it, |out, all| routing::routes(out, all))
        }
        Command::Key(Key::Send(it)) => connect()?.report(&it, routing::delivery),
        Command::Key(Key::Owner(it)) => connect()?.report(&it, routing::owner),
        Command::Key(Key::Listen { network }) => listen(connect()?, network),
        Command::Lease(Lease::Take(it)) => {
            connect()?.report(&it, |out, all| routing::addresses(out, all))
        }
        Command::Lease(Lease::Release(it)) => connect()?.change(&it),
        Command::Lease(Lease::List(it)) => {
            connect()?.report(&it, |out, all| routing::leases(out, all))
        }
        Command::Pop(Pop::Add(it)) => connect()?.change(&it),
        Command::Pop(Pop::Set(it)) => connect()?.change(&it),
        Command::Pop(Pop::Del(it)) => connect()?.change(&it),
        Command::Pop(Pop::List(it)) => connect()?.report(&it, |out, all| pop::pops(out, all)),
        Command::Policy(Policy::Add(it)) => {
            connect()?.report(&it, |out, it| writeln!(out, "{}", show::plain(&it.id)))
        }
        Command::Policy(Policy::Set(it)) => connect()?.change(&it),
        Command::Policy(Policy::Del(it)) => connect()?.change(&it),
        Command::Policy(Policy::List(it)) => connect()?.report(&it, pop::policies),
        Command::Path(Measures::Measure(it)) => {
            connect()?.report(&it, |out, it| pop::paths(out, std::slice::from_ref(it)))
        }
        Command::Path(Measures::List(it)) => {
            connect()?.report(&it, |out, all| pop::paths(out, all))
        }
        Command::Path(Measures::Del(it)) => connect()?.change(&it),
        Command::Overlay(command) => tables(connect()?, command),
        Command::Events(topics) => follow(connect()?, &topics, |_| true),
        Command::Batch { file } => connect()?.change(&Batch { steps: input::steps(&file)? }),
    }
}

fn port(mut session: Session, command: Port) -> Result<()> {
    match command {
        Port::Add(mut it) => {
            it.path = it.path.map(std::path::absolute).transpose().context("--path")?;
            session.change(&it)
        }
        Port::Set(it) => session.change(&it),
        Port::Del(it) => session.change(&it),
        Port::Show(it) => session.report(&it, bridge::port),
        Port::List(it) => session.report(&it, |out, all| bridge::ports(out, all)),
    }
}

fn rules(mut session: Session, command: Flow) -> Result<()> {
    match command {
        Flow::Add(it) => session.change(&it),
        Flow::Del(it) => session.report(&it, |_, changes| {
            if changes.removed == 0 {
                remark("no rule matched");
            }
            Ok(())
        }),
        Flow::Replace { bridge, file } => session
            .change(&FlowReplace { bridge, rules: input::text(&file)? })
            .with_context(|| format!("cannot load {}", file.display())),
        Flow::List { list, stats } => {
            session.report(&list, |out, all| flow::rules(out, all, stats))
        }
    }
}

fn net(mut session: Session, command: Net) -> Result<()> {
    match command {
        Net::Create(it) => session.report(&it, network::entered),
        Net::Invite(it) => {
            session.report(&it, |out, invitation| writeln!(out, "{}", invitation.token))
        }
        Net::Join(it) => join(session, it),
        Net::Leave(it) => {
            session.report(&it, |out, departure| network::left(out, &it.network, departure))
        }
        Net::Revoke(it) => session.change(&it),
        Net::Promote(it) => session.change(&it),
        Net::Set(it) => session.change(&it),
        Net::List(it) => session.report(&it, |out, all| network::networks(out, all)),
        Net::Hosts(it) => session.report(&it, |out, all| network::hosts(out, all)),
        Net::Check(it) => session.report(&it, nat::check),
        Net::Ping(it) => ping(session, &it),
        Net::Traceroute(it) => {
            let echoes = session.client.call(&it)?;
            print(session.json, &echoes, |out, all| network::path(out, all))?;
            ensure!(
                echoes.iter().any(|echo| echo.outcome == "reached"),
                "{} was not reached",
                it.node
            );
            Ok(())
        }
        Net::Graph { graph: it, format } => session.report(&it, |out, shape| match format {
            Format::Svg => graph::svg(out, &it.network, shape),
            Format::Dot => graph::dot(out, &it.network, shape),
        }),
    }
}

/// A wrong clock is waited out for as long as it takes, since a machine sets its own after booting.
fn join(mut session: Session, Join { mut join, wait }: Join) -> Result<()> {
    if join.token == "-" {
        join.token = input::text(Path::new("-"))?;
    }
    let (mut since, mut said) = (Instant::now(), None);
    loop {
        let error = match session.client.call(&join) {
            Ok(report) => return print(session.json, &report, network::entered),
            Err(ClientError::Failed(error)) => error,
            Err(other) => return Err(other.into()),
        };
        let plan = match error.data.kind {
            Kind::Clock => {
                since = Instant::now();
                "waiting for it to be set"
            }
            Kind::Unreachable if since.elapsed().as_secs() < wait.into() => "trying again",
            _ => return Err(error.into()),
        };
        if said.replace(plan) != Some(plan) {
            remark(&format!("{error}; {plan}"));
        }
        sleep(RETRY_PAUSE);
    }
}

fn ping(mut session: Session, Ping { ping, count, interval }: &Ping) -> Result<()> {
    let mut echoes = Vec::new();
    for number in 0..*count {
        if number > 0 {
            sleep(Duration::from_millis((*interval).into()));
        }
        let echo = session.client.call(ping)?;
        if !session.json {
            network::echo(&mut io::stdout(), &echo)?;
        }
        echoes.push(echo);
    }
    let answered = echoes.iter().filter(|echo| echo.outcome == "reached").count();
    print(session.json, &echoes, |out, _| writeln!(out, "{answered} of {count} answered"))?;
    ensure!(answered > 0, "{} did not answer", ping.node);
    Ok(())
}

fn tables(mut session: Session, command: Overlay) -> Result<()> {
    match command {
        Overlay::Id(Id::Set(it)) => session.change(&it),
        Overlay::Id(Id::Get(it)) => session.report(&it, |out, own| writeln!(out, "{}", own.id)),
        Overlay::Locator(Locator::Add(it)) => session.change(&it),
        Overlay::Locator(Locator::Del(it)) => session.change(&it),
        Overlay::Locator(Locator::Get(it)) => {
            session.report(&it, |out, all| overlay::locators(out, all))
        }
        Overlay::Node(Node::Add(it)) => session.change(&it),
        Overlay::Node(Node::Del(it)) => session.change(&it),
        Overlay::Node(Node::Get(it)) => session.report(&it, |out, all| overlay::nodes(out, all)),
        Overlay::Route(Routes::Add(it)) => session.change(&it),
        Overlay::Route(Routes::Del(it)) => session.change(&it),
        Overlay::Route(Routes::Get(it)) => {
            session.report(&it, |out, all| overlay::routes(out, all))
        }
    }
}

fn listen(mut session: Session, name: String) -> Result<()> {
    // Asking after this node's own ID refuses a network that has no keys, and goes nowhere.
    let key = session.client.call(&IdGet { network: name.clone(), application: 0 })?.id;
    session.client.call(&KeyOwner { network: name.clone(), key, raw: true })?;
    let is_wanted = |event: &Event| matches!(event, Event::Key { network, .. } if *network == name);
    follow(session, &Subscribe { events: vec![Topic::Key] }, is_wanted)
}

fn follow(
    mut session: Session,
    topics: &Subscribe,
    is_wanted: impl Fn(&Event) -> bool,
) -> Result<()> {
    session.client.call(topics)?;
    loop {
        let event = session.client.event()?;
        let line = if session.json { serde_json::to_string(&event)? } else { show::event(&event) };
        if is_wanted(&event) {
            writeln!(io::stdout(), "{line}")?;
        }
    }
}
