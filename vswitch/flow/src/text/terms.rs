//! Cuts a line into terms: `name`, `name=value`, `name:value` or `name(value)`.

use super::{Fault, ParseError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Term<'a> {
    /// All of it.
    pub text: &'a str,
    pub name: &'a str,
    /// Empty if there is none.
    pub value: &'a str,
}

impl<'a> Term<'a> {
    /// The value, which there has to be.
    pub fn required(&self) -> Result<&'a str, ParseError> {
        if self.value.is_empty() { Err(Fault::NoValue.at(self.name)) } else { Ok(self.value) }
    }

    /// Checks that there is no value.
    pub fn bare(&self) -> Result<(), ParseError> {
        if self.value.is_empty() { Ok(()) } else { Err(Fault::NeedlessValue.at(self.name)) }
    }
}

/// The terms of a line, which commas and white space part.
pub(super) struct Terms<'a>(&'a str);

fn is_separator(byte: u8) -> bool {
    byte == b',' || byte.is_ascii_whitespace()
}

impl<'a> Terms<'a> {
    pub fn new(line: &'a str) -> Terms<'a> {
        Terms(line)
    }

    /// Steps over `actions=`, if that comes next.
    pub fn enter_actions(&mut self) -> bool {
        self.skip_separators();
        let rest = self.0.strip_prefix("action").and_then(|rest| {
            rest.strip_prefix('s').unwrap_or(rest).trim_ascii_start().strip_prefix('=')
        });
        rest.inspect(|rest| self.0 = rest).is_some()
    }

    fn skip_separators(&mut self) {
        self.0 = &self.0[self.0.bytes().take_while(|&byte| is_separator(byte)).count()..];
    }

    /// The length of the next term and that of its name, unless a quote or bracket stays open.
    fn measure(&self) -> Option<(usize, usize)> {
        let (mut depth, mut quoted, mut name_len) = (0_usize, false, None);
        let mut len = 0;
        for byte in self.0.bytes() {
            match byte {
                b'"' => quoted = !quoted,
                _ if quoted => {}
                b'=' | b':' | b'(' => {
                    name_len.get_or_insert(len);
                    depth += usize::from(byte == b'(');
                }
                b')' => depth = depth.saturating_sub(1),
                _ if depth == 0 && is_separator(byte) => break,
                _ => {}
            }
            len += 1;
        }
        (depth == 0 && !quoted).then_some((len, name_len.unwrap_or(len)))
    }
}

impl<'a> Iterator for Terms<'a> {
    type Item = Result<Term<'a>, ParseError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.skip_separators();
        if self.0.is_empty() {
            return None;
        }
        let Some((len, name_len)) = self.measure() else {
            return Some(Err(Fault::Unclosed.at(std::mem::take(&mut self.0))));
        };
        let text;
        (text, self.0) = self.0.split_at(len);
        let (name, rest) = text.split_at(name_len);
        let value = match rest.strip_prefix('(') {
            Some(inside) => inside.strip_suffix(')').unwrap_or(rest),
            None => rest.get(1..).unwrap_or(""),
        };
        Some(Ok(Term { text, name: if name.is_empty() { text } else { name }, value }))
    }
}

/// The line up to the first `#` that is not within quotes.
pub(super) fn without_comment(line: &str) -> &str {
    if !line.contains('#') {
        return line;
    }
    let mut quoted = false;
    let starts_comment = |byte| {
        quoted ^= byte == b'"';
        byte == b'#' && !quoted
    };
    line.bytes().position(starts_comment).map_or(line, |at| &line[..at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_brackets_hold_a_term_together() {
        let terms = Terms::new(" ip,, a=b:c\tresubmit(1, 2),output:\"x, y\"");
        let terms: Vec<_> = terms.map(|term| term.map(|it| (it.name, it.value)).unwrap()).collect();
        assert_eq!(terms, [("ip", ""), ("a", "b:c"), ("resubmit", "1, 2"), ("output", "\"x, y\"")]);
        assert_eq!(Terms::new("resubmit(,1").next(), Some(Err(Fault::Unclosed.at("resubmit(,1"))));
    }

    #[test]
    fn a_comment_starts_outside_quotes() {
        assert_eq!(without_comment("in_port=\"a#b\" # \"why"), "in_port=\"a#b\" ");
    }
}
