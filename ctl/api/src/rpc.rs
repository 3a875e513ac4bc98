//! The JSON-RPC 2.0 envelope.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use crate::event::Event;
use crate::{Error, Kind, Request};

/// The most bytes in one line.
pub const MAX_MESSAGE: usize = 128 << 20;
/// The most calls in one JSON array.
pub const MAX_CALLS: usize = 1024;

/// One call from a client.
#[derive(Debug)]
pub struct Call {
    /// What its response must repeat. A notification has none, and gets no response.
    pub id: Option<Box<RawValue>>,
    /// What it asks, unless that cannot be read.
    pub request: Result<Request, Error>,
}

/// One line from a client.
#[derive(Debug)]
pub enum Message {
    /// A call.
    One(Box<Call>),
    /// Independent calls, which are answered in one array.
    Many(Vec<Call>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Envelope<'a> {
    jsonrpc: Option<String>,
    #[serde(borrow, default, deserialize_with = "even_null")]
    id: Option<&'a RawValue>,
    method: Option<String>,
    #[serde(borrow)]
    params: Option<&'a RawValue>,
}

fn even_null<'a, D: Deserializer<'a>>(input: D) -> Result<Option<&'a RawValue>, D::Error> {
    Deserialize::deserialize(input).map(Some)
}

impl Call {
    /// Stands for something that is no call, and is answered with `error`.
    pub fn failed(error: Error) -> Call {
        Call { id: Some(RawValue::NULL.to_owned()), request: Err(error) }
    }

    fn parse(text: &[u8]) -> Call {
        let no_request =
            |why: &str| Kind::NotARequest.because(format!("not a request: {why:.300}"));
        let Envelope { jsonrpc, id, method, params } = match serde_json::from_slice(text) {
            Ok(envelope) if text.starts_with(b"{") => envelope,
            Ok(_) => return Call::failed(no_request("it is not an object")),
            Err(error) if error.is_data() => return Call::failed(no_request(&error.to_string())),
            Err(error) => return Call::failed(not_json(&error)),
        };
        if id.is_some_and(|id| id.get().starts_with(['{', '[', 't', 'f'])) {
            return Call::failed(no_request("\"id\" must be a string, a number or null"));
        }
        let fault = match (jsonrpc.as_deref(), method) {
            (Some("2.0"), Some(method)) => {
                return Call {
                    id: id.map(RawValue::to_owned),
                    request: Request::parse(&method, params),
                };
            }
            (Some("2.0"), None) => "it has no \"method\"",
            _ => "it needs \"jsonrpc\": \"2.0\"",
        };
        Call { id: Some(id.unwrap_or(RawValue::NULL).to_owned()), request: Err(no_request(fault)) }
    }
}

fn not_json(error: &serde_json::Error) -> Error {
    Kind::NotJson.because(format!("not JSON: {error}; a message is one line"))
}

impl Message {
    /// Reads a line. A blank one holds no message.
    pub fn parse(line: &[u8]) -> Option<Message> {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
        if *line.first()? != b'[' {
            return Some(Message::One(Box::new(Call::parse(line))));
        }
        let error = match serde_json::from_slice::<Vec<&RawValue>>(line) {
            Err(error) => not_json(&error),
            Ok(calls) if calls.is_empty() => Kind::NotARequest.because("the array is empty"),
            Ok(calls) if calls.len() > MAX_CALLS => {
                Kind::Limit.because(format!("an array holds at most {MAX_CALLS} calls"))
            }
            Ok(calls) => {
                let calls = calls.iter().map(|call| Call::parse(call.get().as_bytes()));
                return Some(Message::Many(calls.collect()));
            }
        };
        Some(Message::One(Box::new(Call::failed(error))))
    }
}

/// The result of a call, as JSON, or why there is none.
pub type Outcome = Result<Box<RawValue>, Error>;

/// The outcome of a call that has this result.
pub fn success(result: impl Serialize) -> Outcome {
    serde_json::value::to_raw_value(&result).map_err(|error| Kind::Other.because(error))
}

fn write(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(out, value).expect("messages have no maps whose keys are not strings");
}

/// Appends a response, without a newline.
pub fn write_response(out: &mut Vec<u8>, id: &RawValue, outcome: &Outcome) {
    out.extend_from_slice(br#"{"jsonrpc":"2.0","id":"#);
    write(out, &id);
    match outcome {
        Ok(result) => {
            out.extend_from_slice(br#","result":"#);
            write(out, result);
        }
        Err(error) => {
            out.extend_from_slice(br#","error":"#);
            write(out, error);
        }
    }
    out.push(b'}');
}

/// Appends the line that tells of an event.
pub fn write_event(out: &mut Vec<u8>, event: &Event) {
    out.extend_from_slice(br#"{"jsonrpc":"2.0","method":"event","params":"#);
    write(out, event);
    out.extend_from_slice(b"}\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> (Option<String>, Option<i32>) {
        let Some(Message::One(call)) = Message::parse(line.as_bytes()) else { panic!("{line}") };
        (call.id.map(|id| id.to_string()), call.request.err().map(|error| error.code))
    }

    #[test]
    fn each_fault_has_its_standard_code_and_keeps_the_id_where_it_can() {
        for (line, id, code) in [
            (r#"{"jsonrpc":"2.0","id":"x","method":"status"}"#, Some("\"x\""), None),
            (r#"{"jsonrpc":"2.0","id":null,"method":"status","params":[]}"#, Some("null"), None),
            ("\u{feff}{\"jsonrpc\":\"2.0\",\"method\":\"status\"}\r", None, None),
            (r#"{"jsonrpc":"2.0","id":1,"method":"nothing"}"#, Some("1"), Some(-32601)),
            (r#"{"jsonrpc":"2.0","id":1,"method":"status","params":3}"#, Some("1"), Some(-32602)),
            (r#"{"id":1,"method":"status"}"#, Some("1"), Some(-32600)),
            (r#"{"jsonrpc":"2.0","id":{},"method":"status"}"#, Some("null"), Some(-32600)),
            ("7", Some("null"), Some(-32600)),
            ("[]", Some("null"), Some(-32600)),
            ("{", Some("null"), Some(-32700)),
        ] {
            assert_eq!(read(line), (id.map(String::from), code), "{line}");
        }
    }

    #[test]
    fn deep_nesting_does_not_exhaust_the_stack() {
        let nest = "[".repeat(1_000_000) + &"]".repeat(1_000_000);
        let line =
            format!(r#"{{"jsonrpc":"2.0","id":1,"method":"batch","params":{{"steps":{nest}}}}}"#);
        assert_eq!(read(&line).1, Some(-32602));
    }
}
