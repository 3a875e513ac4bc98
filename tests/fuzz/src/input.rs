//! An input, read as a list of choices.

/// The bytes not yet read. Past their end every number is zero, so that every input means something.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// Whether all has been read.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next byte.
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// The next two bytes, as a big-endian number.
    pub fn word(&mut self) -> u16 {
        u16::from_be_bytes([self.byte(), self.byte()])
    }

    /// As many bytes as the next one says, or all that are left.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte());
        let (bytes, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        bytes
    }

    /// Overwrites up to seven of the first 256 bytes of `target`, which is where headers are.
    pub fn damage(&mut self, target: &mut [u8]) {
        for _ in 0..self.byte() % 8 {
            let (at, value) = (usize::from(self.byte()), self.byte());
            if !target.is_empty() {
                target[at % target.len()] = value;
            }
        }
    }
}
