//! Rules with neighbouring ids, stored as one value.
//!
//! Ids rise as rules are added, so a bulk load fills chunks and pays for one tree insertion in 64
//! rules, while a change to one rule rewrites only a few kilobytes.

use crate::Fault;

const RULES: usize = 64;

/// The key of the chunk that holds the rule `id`.
pub fn key(id: u64) -> u64 {
    id / RULES as u64
}

/// The texts of one chunk's rules, by id % 64.
pub struct Chunk<'a>([Option<&'a str>; RULES]);

impl<'a> Chunk<'a> {
    /// Reads a stored value. No bytes make an empty chunk.
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self, Fault> {
        let mut chunk = Self([None; RULES]);
        while !bytes.is_empty() {
            bytes = chunk
                .decode_record(bytes)
                .ok_or_else(|| Fault::damaged("a chunk of rules is malformed"))?;
        }
        Ok(chunk)
    }

    fn decode_record(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (&[slot, len @ ..], rest) = bytes.split_first_chunk::<5>()?;
        let (text, rest) = rest.split_at_checked(u32::from_le_bytes(len) as usize)?;
        *self.0.get_mut(usize::from(slot))? = Some(str::from_utf8(text).ok()?);
        Some(rest)
    }

    /// Replaces the contents of `out` with the value to store.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.clear();
        for (slot, text) in self.rules(0) {
            out.push(slot as u8);
            // A length that wraps is never stored: redb refuses values above 3 GiB.
            out.extend((text.len() as u32).to_le_bytes());
            out.extend(text.as_bytes());
        }
    }

    /// Puts or removes the rule `id`, which belongs to this chunk.
    pub fn set(&mut self, id: u64, text: Option<&'a str>) {
        self.0[(id % RULES as u64) as usize] = text;
    }

    /// The rules in order, with the ids that they have in the chunk stored under `key`.
    pub fn rules(&self, key: u64) -> impl Iterator<Item = (u64, &'a str)> {
        let first = key.wrapping_mul(RULES as u64);
        let slots = self.0.iter().enumerate();
        slots.filter_map(move |(slot, text)| Some((first + slot as u64, (*text)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_slot_length_and_text() {
        let mut chunk = Chunk::decode(b"\x05\x02\0\0\0hi").unwrap();
        chunk.set(129, Some(""));
        assert_eq!(chunk.rules(2).collect::<Vec<_>>(), [(129, ""), (133, "hi")]);
        let mut bytes = Vec::new();
        chunk.encode(&mut bytes);
        assert_eq!(bytes, b"\x01\0\0\0\0\x05\x02\0\0\0hi");
    }

    #[test]
    fn malformed_records_are_refused() {
        for bytes in [&b"\x05\x02"[..], b"\x05\x02\0\0\0h", b"\x40\0\0\0\0", b"\0\x01\0\0\0\xff"] {
            assert!(Chunk::decode(bytes).is_err(), "{bytes:?}");
        }
    }
}
