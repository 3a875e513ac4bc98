//! Why a call failed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The kinds of failure, for programs to tell apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The line is not JSON.
    NotJson,
    /// It is JSON, but no request.
    NotARequest,
    /// There is no such method.
    UnknownMethod,
    /// A parameter is missing, unknown or wrong.
    Invalid,
    /// Something that it names does not exist.
    NotFound,
    /// A name, a number or an address is taken.
    Exists,
    /// It is past a stated limit.
    Limit,
    /// The change could not be stored, and was not made.
    Storage,
    /// The kernel refused a device or a socket.
    Device,
    /// The network, or this node's place in it, does not allow it.
    Refused,
    /// Another node did not answer. It is worth trying again.
    Unreachable,
    /// This machine's clock is wrong. It is worth trying again once that is set.
    Clock,
    /// A kind that a later release added.
    #[default]
    #[serde(other)]
    Other,
}

impl Kind {
    /// Its JSON-RPC error code.
    pub fn code(self) -> i32 {
        match self {
            Kind::NotJson => -32700,
            Kind::NotARequest => -32600,
            Kind::UnknownMethod => -32601,
            Kind::Invalid => -32602,
            Kind::Other => -32603,
            Kind::NotFound => 1,
            Kind::Exists => 2,
            Kind::Limit => 3,
            Kind::Storage => 4,
            Kind::Device => 5,
            Kind::Refused => 6,
            Kind::Unreachable => 7,
            Kind::Clock => 8,
        }
    }

    /// An error of this kind.
    pub fn because(self, message: impl ToString) -> Error {
        let data = Box::new(Detail { kind: self, ..Detail::default() });
        Error { code: self.code(), message: message.to_string(), data }
    }
}

reports! {
    /// The parts of an error that are for programs.
    pub struct Detail {
        /// Its kind.
        pub kind: Kind,
        /// The step of a batch that failed, from 0.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub step: Option<usize>,
        /// The line of rule text that is wrong, from 1.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub line: Option<usize>,
        /// The word that is wrong.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub word: Option<String>,
        /// The nearest valid word.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub suggestion: Option<String>,
    }
}

/// A JSON-RPC error object. A call that fails has changed nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The number of its kind.
    pub code: i32,
    /// The cause, for a person.
    pub message: String,
    /// The cause, for a program.
    #[serde(default)]
    pub data: Box<Detail>,
}

impl Error {
    /// Says that there is no `what` called `name`, and suggests the nearest of those `known`.
    pub fn missing<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Error {
        Error::unknown(Kind::NotFound, what, name, known)
    }

    pub(crate) fn unknown<'a>(
        kind: Kind,
        what: &str,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Error {
        let word: String = name.chars().take(64).collect();
        let edits = known.into_iter().map(|other| (strsim::osa_distance(&word, other), other));
        let nearest = edits.filter(|&(edits, _)| edits <= word.len().div_ceil(3)).min();
        let hint = nearest.map_or(String::new(), |(_, other)| format!("; did you mean {other:?}?"));
        let mut error = kind.because(format!("there is no {what} {word:?}{hint}"));
        error.data.suggestion = nearest.map(|(_, other)| other.to_owned());
        error.data.word = Some(word);
        error
    }

    /// The same error, as that of one step of a batch.
    pub fn in_step(mut self, step: usize) -> Error {
        self.message = format!("step {step}: {}", self.message);
        self.data.step = Some(step);
        self
    }
}
