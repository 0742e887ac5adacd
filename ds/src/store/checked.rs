//! Which blocks of a component were written or checked since they last came into memory.

use std::{collections::BTreeMap, ops::Range};

use super::layout::{self, BLOCK, WINDOW};

/// A component remembers this many windows, which is 64 GiB. Past that it starts afresh.
const WINDOWS_MAX: usize = 1 << 14;
const WORDS: usize = (WINDOW / BLOCK / 64) as usize;

/// A bit for each block, by the offset of its window.
#[derive(Default)]
pub(super) struct Checked(BTreeMap<u64, [u64; WORDS]>);

/// For the blocks that `range` touches in one window: each word's index, and their bits in it.
fn masks(window: u64, range: &Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    let first = range.start.saturating_sub(window) / BLOCK;
    let end = (range.end - window).min(WINDOW).div_ceil(BLOCK);
    (first / 64..end.div_ceil(64)).map(move |word| {
        let (low, high) = (first.saturating_sub(word * 64), (end - word * 64).min(64));
        (word as usize, u64::MAX << low & u64::MAX >> (64 - high))
    })
}

fn windows(range: &Range<u64>) -> impl Iterator<Item = u64> {
    let end = if range.is_empty() { 0 } else { range.end };
    (layout::window(range.start).start..end).step_by(WINDOW as usize)
}

impl Checked {
    pub fn covers(&self, range: &Range<u64>) -> bool {
        windows(range).all(|window| {
            self.0.get(&window).is_some_and(|words| {
                masks(window, range).all(|(word, mask)| words[word] & mask == mask)
            })
        })
    }

    pub fn insert(&mut self, range: &Range<u64>) {
        for window in windows(range) {
            if self.0.len() >= WINDOWS_MAX && !self.0.contains_key(&window) {
                self.0.clear();
            }
            let words = self.0.entry(window).or_default();
            masks(window, range).for_each(|(word, mask)| words[word] |= mask);
        }
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        if range.is_empty() {
            return;
        }
        for (&window, words) in (self.0).range_mut(layout::window(range.start).start..range.end) {
            masks(window, range).for_each(|(word, mask)| words[word] &= !mask);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_flag_for_each_block(edits: Vec<(bool, u8, u8)>, from: u8, count: u8) {
            let (mut checked, mut flags) = (Checked::default(), [false; 512]);
            // The ranges lie on both sides of the end of a window, and end inside a block.
            let base = WINDOW - 200 * BLOCK;
            let bytes = |first: u8, count: u8| {
                let start = base + u64::from(first) * BLOCK;
                start + 1..start + u64::from(count) * BLOCK + 2
            };
            let blocks = |first: u8, count: u8| first.into()..=usize::from(first) + usize::from(count);
            for (is_insert, first, count) in edits {
                flags[blocks(first, count)].fill(is_insert);
                let range = bytes(first, count);
                if is_insert { checked.insert(&range) } else { checked.remove(&range) }
            }
            let is_covered = !flags[blocks(from, count / 4)].contains(&false);
            prop_assert_eq!(checked.covers(&bytes(from, count / 4)), is_covered);
        }
    }
}
