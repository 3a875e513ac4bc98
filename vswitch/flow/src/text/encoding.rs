//! Turns the bytes of a file into text, whichever editor saved it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Bytes that are not a text file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// They start as text in this encoding, and then break its rules.
    #[error("the file is damaged: it is not valid {0} throughout")]
    Malformed(&'static str),
    /// They hold a NUL character.
    #[error("the file is not text in UTF-8, UTF-16 or Windows-1252")]
    Binary,
}

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, or else Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark_len..])
        .ok_or(DecodeError::Malformed(encoding.name()))?;
    if text.contains('\0') { Err(DecodeError::Binary) } else { Ok(text.into_owned()) }
}

/// Rules are ASCII, so in UTF-16 every other byte of them is zero, and in the others none is.
fn guess(bytes: &[u8]) -> &'static Encoding {
    if !bytes.contains(&0) {
        return if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    }
    let zeros = |first| bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > even * 4 => UTF_16LE,
        (even, odd) if even > odd * 4 => UTF_16BE,
        _ => WINDOWS_1252,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "# caf\u{e9} \u{2013} r\u{e8}gles\r\nactions=drop\r\n";

    #[test]
    fn every_encoding_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            let text = [mark, TEXT].concat();
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), TEXT);
            }
        }
        assert_eq!(decode(b"# caf\xe9 \x96 r\xe8gles\r\nactions=drop\r\n").unwrap(), TEXT);
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn other_bytes_are_refused() {
        assert_eq!(decode(b"\x7fELF\x02\x01\0\0\0\0"), Err(DecodeError::Binary));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(DecodeError::Malformed("UTF-16LE")));
    }
}
