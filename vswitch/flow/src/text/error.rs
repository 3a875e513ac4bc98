//! What is wrong with a piece of text, and where.

use std::fmt;

use super::{MAX_ACTIONS, MAX_LINE};

/// The most characters of the text that an error repeats.
const MAX_WORD: usize = 64;

/// Text that is not a rule, a selector or a flow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    line: Option<usize>,
    word: String,
    fault: Fault,
    suggestion: Option<String>,
}

/// What is wrong with a word. Each message continues a sentence that the word begins.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("is not a known {0}")]
    Unknown(&'static str),
    #[error("is part of Open vSwitch, but is not supported here")]
    Unsupported,
    #[error("is not valid for {name}: expected {expected}")]
    BadValue { name: String, expected: String },
    #[error("needs a value")]
    NoValue,
    #[error("takes no value")]
    NeedlessValue,
    #[error("cannot have a mask")]
    NoMask,
    #[error("cannot be set")]
    ReadOnly,
    #[error("needs {0} in the match")]
    Prerequisite(&'static str),
    #[error("contradicts an earlier part of the line")]
    Contradiction,
    #[error("{0}")]
    Misplaced(&'static str),
    #[error("has a quotation mark or a bracket that is not closed")]
    Unclosed,
    #[error("has no actions: end it with actions=..., or with actions=drop for none")]
    NoActions,
    #[error("begins a line of more than {MAX_LINE} bytes")]
    LineTooLong,
    #[error("is past the limit of {MAX_ACTIONS} actions in a rule")]
    TooManyActions,
}

impl Fault {
    pub fn bad_value(name: &str, expected: impl Into<String>) -> Fault {
        Fault::BadValue { name: name.to_owned(), expected: expected.into() }
    }

    #[cold]
    pub fn at(self, word: &str) -> ParseError {
        let word = word.chars().take(MAX_WORD).collect();
        ParseError(Box::new(Details { line: None, word, fault: self, suggestion: None }))
    }
}

impl ParseError {
    /// The number of the line, from 1, if the text was a file.
    pub fn line(&self) -> Option<usize> {
        self.0.line
    }

    /// The word at fault, cut to 64 characters.
    pub fn word(&self) -> &str {
        &self.0.word
    }

    /// The valid word nearest to it, if any is near.
    pub fn suggestion(&self) -> Option<&str> {
        self.0.suggestion.as_deref()
    }

    pub(super) fn on_line(mut self, number: usize) -> ParseError {
        self.0.line = Some(number);
        self
    }

    /// Suggests the first of the `valid` words that is fewest edits away.
    pub(super) fn among<'a>(mut self, valid: impl IntoIterator<Item = &'a str>) -> ParseError {
        let word = self.word().to_lowercase();
        let (len, most) = (word.chars().count(), word.len().div_ceil(2).min(4));
        // Counting edits is slow, and most words are ruled out by their length alone.
        let alike = valid.into_iter().filter(|valid| valid.chars().count().abs_diff(len) <= most);
        let edits = |valid: &str| strsim::osa_distance(&word, &valid.to_lowercase());
        let nearest = alike.map(|valid| (edits(valid), valid)).min_by_key(|it| it.0);
        let near = nearest.filter(|&(edits, _)| edits <= most);
        self.0.suggestion = near.map(|(_, valid)| valid.to_owned());
        self
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line() {
            write!(out, "line {line}: ")?;
        }
        // A file's control characters are not for the terminal to obey.
        write!(out, "`{}` {}", self.word().replace(char::is_control, "\u{fffd}"), self.0.fault)?;
        self.suggestion().map_or(Ok(()), |nearest| write!(out, "; did you mean `{nearest}`?"))
    }
}

impl std::error::Error for ParseError {}
