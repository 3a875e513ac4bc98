//! The keys of a batch, laid out word by word, so that one vector instruction serves several frames.

use vswitch_packet::{BATCH, DropReason, Frame, Layout};

use crate::PortNo;
use crate::key::{FRAME_WORDS, Key, PLAIN_WORDS};

/// One word of every frame's key.
pub(crate) type Column = [u64; BATCH];

/// Some frames of a batch, a bit for each. It yields their places, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rows(u64);

const _: () = assert!(BATCH == u64::BITS as usize);

impl Rows {
    /// The first `len`, which is 1 to [`BATCH`].
    #[inline(always)]
    fn first(len: usize) -> Rows {
        Rows(u64::MAX >> (BATCH - len))
    }

    #[inline(always)]
    pub fn remove(&mut self, row: usize) {
        self.0 &= !(1 << row);
    }

    #[inline(always)]
    pub fn count_all(self) -> u32 {
        self.0.count_ones()
    }

    /// Sets its places in `column` to `value`.
    #[inline(always)]
    pub fn fill<T: Copy>(self, column: &mut [T; BATCH], value: T) {
        match self.end() {
            end if end == self.count_all() as usize => column[..end].fill(value),
            _ => self.for_each(|row| column[row] = value),
        }
    }

    /// One past the last.
    #[inline(always)]
    pub fn end(self) -> usize {
        BATCH - self.0.leading_zeros() as usize
    }
}

impl Iterator for Rows {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let row = std::num::NonZero::new(self.0)?.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(row)
    }
}

#[repr(align(64))]
pub(crate) struct Columns {
    words: [Column; FRAME_WORDS.end - FRAME_WORDS.start],
    /// Past this row, all but the [`PLAIN_WORDS`] are zero.
    soiled: usize,
}

impl Default for Columns {
    fn default() -> Columns {
        Columns { words: [[0; BATCH]; _], soiled: 0 }
    }
}

impl Columns {
    /// Parses 1 to [`BATCH`] frames, and returns those that have a key.
    #[inline(always)]
    pub fn read(
        &mut self,
        in_port: PortNo,
        frames: &[Frame],
        layouts: &mut [Result<Layout, DropReason>],
    ) -> Rows {
        let soiled = std::mem::take(&mut self.soiled);
        if soiled != 0 {
            let others = FRAME_WORDS.filter(|word| !PLAIN_WORDS.contains(word));
            others.for_each(|word| self.column_mut(word)[..soiled].fill(0));
        }
        let mut sound = Rows::first(frames.len());
        for ((row, frame), layout) in (0..BATCH).zip(frames).zip(layouts) {
            let mut key = Key::default();
            if let Some(plain) = key.read_plain(in_port, frame) {
                PLAIN_WORDS.into_iter().for_each(|word| self.column_mut(word)[row] = key[word]);
                *layout = Ok(plain);
            } else if !self.read_other(row, in_port, frame, layout) {
                sound.remove(row);
            }
        }
        sound
    }

    #[inline(never)]
    fn read_other(
        &mut self,
        row: usize,
        in_port: PortNo,
        frame: &[u8],
        layout: &mut Result<Layout, DropReason>,
    ) -> bool {
        let mut key = Key::default();
        *layout = key.read(in_port, frame);
        FRAME_WORDS.for_each(|word| self.column_mut(word)[row] = key[word]);
        self.soiled = row + 1;
        layout.is_ok()
    }

    #[inline(always)]
    pub fn column(&self, word: usize) -> &Column {
        &self.words[word - FRAME_WORDS.start]
    }

    #[inline(always)]
    fn column_mut(&mut self, word: usize) -> &mut Column {
        &mut self.words[word - FRAME_WORDS.start]
    }

    pub fn key(&self, row: usize) -> Key {
        let mut key = Key::default();
        FRAME_WORDS.for_each(|word| key[word] = self.column(word)[row]);
        key
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::build::Packet;

    use super::*;

    #[test]
    fn a_row_holds_its_frames_key_and_nothing_of_the_batch_before() {
        let kinds = [Packet::tcp6, Packet::tcp4, Packet::udp6, Packet::udp4];
        let mut frames = kinds.map(|kind| kind().frame(&[7; 20]));
        let (mut columns, mut layouts) = (Columns::default(), [Err(DropReason::Rule); 4]);
        for _ in 0..4 {
            frames.rotate_left(1);
            for row in columns.read(PortNo(3), &frames, &mut layouts) {
                let mut key = Key::default();
                assert_eq!(key.read(PortNo(3), &frames[row]), layouts[row]);
                assert_eq!(columns.key(row), key);
            }
        }
        frames[2].resize(13);
        assert!(columns.read(PortNo(3), &frames, &mut layouts).eq([0, 1, 3]));
    }
}
