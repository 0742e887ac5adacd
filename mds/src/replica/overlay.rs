//! A tenure's writes that are not yet committed, by key.

use std::collections::BTreeMap;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::store::{Batch, RowKey, cover::range};

/// A batch's log index, and its put or delete of one key.
pub(super) type Version = (u64, Option<Bytes>);

/// Each key's versions, the oldest first.
#[derive(Default)]
pub(super) struct Overlay(BTreeMap<RowKey, SmallVec<[Version; 1]>>);

impl Overlay {
    /// `index` must be above every one before.
    pub(super) fn add(&mut self, index: u64, writes: Batch) {
        for (key, value) in writes {
            self.0.entry(key).or_default().push((index, value));
        }
    }

    pub(super) fn newest(&self, key: &[u8]) -> Option<&Version> {
        self.0.get(key)?.last()
    }

    /// The newest version of each key in a range.
    pub(super) fn range(
        &self,
        start: &[u8],
        end: &[u8],
    ) -> impl Iterator<Item = (&RowKey, &Version)> + use<'_> {
        range(&self.0, start, end).filter_map(|(key, versions)| Some((key, versions.last()?)))
    }

    /// Takes out the batches up to `index`, and gives what they add up to. A row that all of them
    /// wrote, as a busy directory's is, comes only once.
    pub(super) fn take_up_to(&mut self, index: u64) -> Vec<(RowKey, Option<Bytes>)> {
        let mut taken = Vec::new();
        self.0.retain(|key, versions| {
            let count = versions.partition_point(|version| version.0 <= index);
            if let Some((_, value)) = versions.drain(..count).next_back() {
                taken.push((RowKey::from_slice(key), value));
            }
            !versions.is_empty()
        });
        taken
    }
}

#[test]
fn a_commit_takes_the_last_version_up_to_it_and_leaves_the_later_ones() {
    let row =
        |key: u8, value: Option<&'static str>| (RowKey::from_elem(key, 1), value.map(Bytes::from));
    let mut overlay = Overlay::default();
    overlay.add(1, [row(1, Some("a")), row(2, Some("b"))].into());
    overlay.add(2, [row(1, Some("c")), row(2, None)].into());
    overlay.add(3, [row(1, Some("d")), row(3, Some("e"))].into());
    assert_eq!(overlay.take_up_to(2), [row(1, Some("c")), row(2, None)]);
    assert_eq!(overlay.newest(&[1]), Some(&(3, Some("d".into()))));
    assert_eq!(overlay.newest(&[2]), None);
    assert_eq!(
        overlay.take_up_to(3),
        [row(1, Some("d")), row(3, Some("e"))]
    );
    assert!(overlay.0.is_empty());
}
