//! The one line that lets a node join.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use vswitch_link::NodeId;
use vswitch_link::identity::{Fingerprint, Secret, sha256};

use crate::Contact;

const PREFIX: &str = "vswitch";
const VERSION: &str = "1";
/// Marks an address on a TURN server. No contact starts so.
const RELAYED: &str = "turn ";
const CHECK_LEN: usize = 4;
const MAX_TEXT: usize = 8192;

/// Why text is not a token.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    /// It does not start like one.
    #[error("this is not a token; a token starts with \"{PREFIX}{VERSION}-\"")]
    NotAToken,
    /// It is of a later version.
    #[error("the token is of a newer format than this vswitch reads")]
    Newer,
    /// Its check bytes are wrong.
    #[error("the token has been altered or cut short; copy the whole line again")]
    Altered,
}

/// An invitation to join a network. Whoever has it can use it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    /// The network's authority. The bearer talks to no one without a certificate from it.
    pub network: Fingerprint,
    /// The admin that made the token, and counts its uses.
    pub admin: NodeId,
    /// The admin's number for it.
    pub invite: u64,
    /// What the bearer proves that it knows. It is never sent.
    pub secret: [u8; 16],
    /// When it was made, in Unix seconds.
    pub issued: u64,
    /// When it expires. The admin goes by its own record of this.
    pub expires: u64,
    /// The network's name.
    pub name: String,
    /// Members to call, at most 255.
    pub ways_in: Vec<Contact>,
    /// Members' addresses on a TURN server, which only another client of that server can call.
    pub relayed: Vec<SocketAddr>,
}

/// The key with which the bearer of a token's secret proves that it has it.
pub(super) fn proof_key(secret: &[u8]) -> Secret {
    Secret(sha256(secret))
}

impl fmt::Display for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = [&self.network.0[..], &self.secret].concat();
        for number in [self.admin.0, self.invite, self.issued, self.expires] {
            bytes.extend(number.to_be_bytes());
        }
        let ways_in = self.ways_in.iter().map(Contact::to_string);
        let relayed = self.relayed.iter().map(|address| format!("{RELAYED}{address}"));
        for text in [self.name.clone()].into_iter().chain(ways_in).chain(relayed) {
            bytes.push(text.len() as u8);
            bytes.extend(text.as_bytes());
        }
        bytes.extend(&sha256(&bytes)[..CHECK_LEN]);
        write!(out, "{PREFIX}{VERSION}-{}", BASE64.encode(bytes))
    }
}

impl FromStr for Token {
    type Err = TokenError;

    /// Takes a token as mail and chat deliver it: quoted, padded or folded.
    fn from_str(text: &str) -> Result<Token, TokenError> {
        let padding = |c: &char| c.is_whitespace() || "\u{feff}\u{200b}\"'`".contains(*c);
        let text: String = text.chars().take(MAX_TEXT).filter(|c| !padding(c)).collect();
        let parts = text.strip_prefix(PREFIX).and_then(|rest| rest.split_once('-'));
        let bytes = match parts {
            Some((VERSION, body)) => BASE64.decode(body).map_err(|_| TokenError::Altered)?,
            Some((version, _)) if version.parse::<u32>().is_ok_and(|n| n > 1) => {
                return Err(TokenError::Newer);
            }
            _ => return Err(TokenError::NotAToken),
        };
        let (body, check) = bytes.split_last_chunk::<CHECK_LEN>().ok_or(TokenError::Altered)?;
        decode(body).filter(|_| sha256(body).starts_with(check)).ok_or(TokenError::Altered)
    }
}

fn decode(body: &[u8]) -> Option<Token> {
    let (network, rest) = body.split_first_chunk()?;
    let (secret, rest) = rest.split_first_chunk()?;
    let (numbers, mut rest) = rest.split_first_chunk::<32>()?;
    let number = |index: usize| u64::from_be_bytes(numbers.as_chunks().0[index]);
    let mut texts = Vec::new();
    while let Some(&len) = rest.split_off_first() {
        texts.push(str::from_utf8(rest.split_off(..len.into())?).ok()?);
    }
    let (name, ways_in) = texts.split_first()?;
    let (relayed, ways_in): (Vec<&str>, Vec<_>) =
        ways_in.iter().partition(|it| it.starts_with(RELAYED));
    Some(Token {
        network: Fingerprint(*network),
        secret: *secret,
        admin: NodeId(number(0)),
        invite: number(1),
        issued: number(2),
        expires: number(3),
        name: (*name).to_owned(),
        ways_in: ways_in.iter().map(|text| text.parse().ok()).collect::<Option<_>>()?,
        relayed: relayed
            .iter()
            .map(|text| text[RELAYED.len()..].parse().ok())
            .collect::<Option<_>>()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "vswitch1-AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEEBAQEBAQEBAQEBAQEBAQEAAAAAAAAAAIAAAAAAAAAAwAAAAAAAAAFAAAAAAAAAAYDbGFiDjE5Mi4wLjIuMTo3NDQ3EGd3LmV4YW1wbGUub3JnOjESCBmK";

    fn token() -> Token {
        Token {
            network: Fingerprint([1; 32]),
            admin: NodeId(2),
            invite: 3,
            secret: [4; 16],
            issued: 5,
            expires: 6,
            name: "lab".to_owned(),
            ways_in: vec!["192.0.2.1:7447".parse().unwrap(), "gw.example.org:1".parse().unwrap()],
            relayed: Vec::new(),
        }
    }

    #[test]
    fn a_token_of_format_1_reads_and_writes_the_same() {
        assert_eq!(token().to_string(), TEXT);
        assert_eq!(TEXT.parse(), Ok(token()));
    }

    #[test]
    fn an_address_on_a_turn_server_is_kept_apart_from_the_contacts() {
        let token = Token { relayed: vec![([192, 0, 2, 9], 50_000).into()], ..token() };
        assert_eq!(token.to_string().parse(), Ok(token));
    }

    #[test]
    fn quotes_and_line_breaks_do_no_harm() {
        assert_eq!(
            format!("\u{feff} \"{}\r\n  {}\"\n", &TEXT[..70], &TEXT[70..]).parse(),
            Ok(token())
        );
    }

    #[test]
    fn every_change_or_cut_is_noticed() {
        for at in 9..TEXT.len() {
            let other = if &TEXT[at..=at] == "A" { "B" } else { "A" };
            let altered = [&TEXT[..at], other, &TEXT[at + 1..]].concat();
            assert_eq!(altered.parse::<Token>(), Err(TokenError::Altered));
            assert_eq!(TEXT[..at].parse::<Token>(), Err(TokenError::Altered));
        }
        assert_eq!("vswitch2-AAAA".parse::<Token>(), Err(TokenError::Newer));
        assert_eq!("hello".parse::<Token>(), Err(TokenError::NotAToken));
    }
}
