//! The table of methods, and the schema that follows from it.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::bridge::*;
use crate::daemon::*;
use crate::event::{Event, Subscribe};
use crate::flow::*;
use crate::keys::*;
use crate::nat::*;
use crate::network::*;
use crate::overlay::*;
use crate::policy::*;
use crate::pop::*;
use crate::port::*;
use crate::routing::*;
use crate::{Error, Kind};

/// The parameters of one method.
pub trait Method: Serialize + DeserializeOwned + JsonSchema {
    /// The method's name.
    const NAME: &str;
    /// Its result.
    type Output: Serialize + DeserializeOwned + JsonSchema;
}

reports! {
    /// The result of a change that has nothing to tell: it is stored, and in force.
    pub struct Done {}
}

macro_rules! methods {
    ($($name:literal $parameters:ident -> $output:ty,)*) => {
        $(impl Method for $parameters {
            const NAME: &str = $name;
            type Output = $output;
        })*

        /// A call of any method.
        #[derive(Clone, Debug)]
        pub enum Request {
            $(#[doc = concat!("`", $name, "`")] $parameters($parameters),)*
        }

        impl Request {
            /// The call as a batch would hold it. It fails only for a path that is not UTF-8.
            pub fn to_step(&self) -> serde_json::Result<Step> {
                match self {
                    $(Request::$parameters(parameters) => Step::new(parameters),)*
                }
            }

            /// Reads the parameters of the method with this name.
            pub fn parse(method: &str, parameters: Option<&RawValue>) -> Result<Request, Error> {
                match method {
                    $($name => read(parameters).map(Request::$parameters),)*
                    _ => Err(Error::unknown(Kind::UnknownMethod, "method", method, [$($name),*])),
                }
            }
        }

        fn describe_methods(types: &mut SchemaGenerator) -> Vec<Value> {
            vec![$(describe::<$parameters>(types)),*]
        }
    };
}

methods! {
    "status" Status -> StatusReport,
    "counters" Counters -> CountersReport,
    "workers" Workers -> Vec<WorkerLoad>,
    "schema" Schema -> Value,
    "subscribe" Subscribe -> Done,
    "batch" Batch -> Vec<Value>,
    "bridge.add" BridgeAdd -> Done,
    "bridge.set" BridgeSet -> Done,
    "bridge.del" BridgeDel -> Done,
    "bridge.list" BridgeList -> Vec<BridgeReport>,
    "mac.list" MacList -> Vec<Station>,
    "mac.flush" MacFlush -> Done,
    "port.add" PortAdd -> PortAdded,
    "port.set" PortSet -> Done,
    "port.del" PortDel -> Done,
    "port.show" PortShow -> PortReport,
    "port.list" PortList -> Vec<PortReport>,
    "flow.add" FlowAdd -> FlowChanges,
    "flow.del" FlowDel -> FlowChanges,
    "flow.replace" FlowReplace -> FlowChanges,
    "flow.list" FlowList -> Vec<RuleReport>,
    "trace" Trace -> Vec<Passage>,
    "net.create" NetCreate -> NetworkReport,
    "net.invite" NetInvite -> Invitation,
    "net.join" NetJoin -> NetworkReport,
    "net.leave" NetLeave -> Departure,
    "net.revoke" NetRevoke -> Done,
    "net.promote" NetPromote -> Done,
    "net.set" NetSet -> Done,
    "net.list" NetList -> Vec<NetworkReport>,
    "net.hosts" NetHosts -> Vec<RemoteHost>,
    "net.ping" NetPing -> Echo,
    "net.traceroute" NetTraceroute -> Vec<Echo>,
    "net.graph" NetGraph -> Graph,
    "net.check" NetCheck -> NatReport,
    "peer.list" PeerList -> Vec<Peer>,
    "route.list" RouteList -> Vec<RouteReport>,
    "key.send" KeySend -> KeyReceipt,
    "key.owner" KeyOwner -> KeyReceipt,
    "lease.take" LeaseTake -> Vec<LeaseReport>,
    "lease.release" LeaseRelease -> Done,
    "lease.list" LeaseList -> Vec<LeaseReport>,
    "pop.add" PopAdd -> Done,
    "pop.set" PopSet -> Done,
    "pop.del" PopDel -> Done,
    "pop.list" PopList -> Vec<PopReport>,
    "policy.add" PolicyAdd -> PolicyAdded,
    "policy.set" PolicySet -> Done,
    "policy.del" PolicyDel -> Done,
    "policy.list" PolicyList -> Policies,
    "path.measure" PathMeasure -> PathReport,
    "path.list" PathList -> Vec<PathReport>,
    "path.del" PathDel -> Done,
    "overlay.id.set" IdSet -> Done,
    "overlay.id.get" IdGet -> OwnId,
    "overlay.locator.add" LocatorAdd -> Done,
    "overlay.locator.del" LocatorDel -> Done,
    "overlay.locator.get" LocatorGet -> Vec<OwnLocator>,
    "overlay.node.add" NodeAdd -> Done,
    "overlay.node.del" NodeDel -> Done,
    "overlay.node.get" NodeGet -> Vec<NodeLocator>,
    "overlay.route.add" RouteAdd -> Done,
    "overlay.route.del" RouteDel -> Done,
    "overlay.route.get" RouteGet -> Vec<Route>,
}

fn read<M: Method>(parameters: Option<&RawValue>) -> Result<M, Error> {
    let text = parameters.map(RawValue::get).filter(|&text| text != "[]").unwrap_or("{}");
    if !text.starts_with('{') {
        return Err(Kind::Invalid.because("\"params\" must be an object of named parameters"));
    }
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(
        |error| {
            // The position would count from the start of the parameters, not of the line.
            let cause = error.inner().to_string();
            let cause: String = cause
                .rsplit_once(" at line ")
                .map_or(&*cause, |it| it.0)
                .chars()
                .take(600)
                .collect();
            Kind::Invalid.because(match error.path().iter().next() {
                Some(name) if !cause.starts_with("unknown field") => {
                    format!("{}: {name}: {cause}", M::NAME)
                }
                _ => format!("{}: {cause}", M::NAME),
            })
        },
    )
}

fn describe<M: Method>(types: &mut SchemaGenerator) -> Value {
    let parameters = M::json_schema(types).to_value();
    let is_required = |name: &str| {
        parameters["required"].as_array().is_some_and(|all| all.contains(&json!(name)))
    };
    let each = parameters["properties"].as_object().into_iter().flatten().map(
        |(name, schema)| json!({"name": name, "required": is_required(name), "schema": schema}),
    );
    json!({
        "name": M::NAME,
        "description": parameters["description"],
        "paramStructure": "by-name",
        "params": each.collect::<Vec<_>>(),
        "result": {"name": "result", "schema": types.subschema_for::<M::Output>()},
    })
}

/// An OpenRPC document of every method. Its `Event` and `Error` schemas are those of notifications
/// and failures.
pub fn schema() -> Value {
    let settings = SchemaSettings::draft07()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let types = &mut settings.into_generator();
    let methods = describe_methods(types);
    types.subschema_for::<Event>();
    types.subschema_for::<Error>();
    json!({
        "openrpc": "1.3.2",
        "info": {"title": "vswitch", "version": env!("CARGO_PKG_VERSION")},
        "methods": methods,
        "components": {"schemas": types.take_definitions(true)},
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(method: &str, parameters: &str) -> String {
        let parameters = serde_json::from_str(parameters).unwrap();
        Request::parse(method, Some(parameters)).unwrap_err().message
    }

    #[test]
    fn a_wrong_method_or_parameter_is_named() {
        assert_eq!(
            refusal("flow.ad", "{}"),
            r#"there is no method "flow.ad"; did you mean "flow.add"?"#
        );
        assert_eq!(refusal("bridge.del", "{}"), "bridge.del: missing field `bridge`");
        assert_eq!(
            refusal("bridge.del", r#"{"bridge": "b", "force": true}"#),
            "bridge.del: unknown field `force`, expected `bridge`"
        );
        assert_eq!(
            refusal("bridge.del", r#"{"bridge": 7}"#),
            "bridge.del: bridge: invalid type: integer `7`, expected a string"
        );
    }

    #[test]
    fn the_schema_describes_every_method_and_refers_only_to_what_it_holds() {
        let schema = schema();
        for method in schema["methods"].as_array().unwrap() {
            assert!(method["description"].is_string(), "{method}");
        }
        for reference in schema.to_string().split("\"$ref\":\"#").skip(1) {
            let pointer = reference.split('"').next().unwrap();
            assert!(schema.pointer(pointer).is_some(), "{pointer}");
        }
    }
}
