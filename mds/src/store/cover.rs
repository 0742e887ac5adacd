//! Reading ordered rows through the writes that lie over them.

use std::{
    borrow::Borrow,
    collections::{BTreeMap, btree_map},
    iter,
    ops::{Bound, ControlFlow},
};

use bytes::Bytes;

use super::RowKey;

/// Is shown keys and their values until it breaks.
pub(crate) type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;

/// A put or a delete that hides whatever lies under it.
pub(crate) type Cover<'a> = (&'a RowKey, &'a Option<Bytes>);

/// A map's entries with `start <= key < end`.
pub(crate) fn range<'a, K: Borrow<[u8]> + Ord, V>(
    map: &'a BTreeMap<K, V>,
    start: &[u8],
    end: &[u8],
) -> btree_map::Range<'a, K, V> {
    map.range::<[u8], _>((Bound::Included(start), Bound::Excluded(end)))
}

/// Shows `visit` the rows that `below` shows, with `covers` laid over them. All are in key order.
pub(crate) fn scan<'a, T>(
    covers: impl Iterator<Item = Cover<'a>>,
    below: impl FnOnce(Visitor<'_>) -> T,
    visit: Visitor<'_>,
) -> T {
    let mut covers = covers.peekable();
    if covers.peek().is_none() {
        return below(visit);
    }
    let mut visit_up_to = |key: &[u8], value: &[u8]| {
        while let Some(cover) = covers.next_if(|cover| **cover.0 <= *key) {
            show(cover, visit)?;
            if **cover.0 == *key {
                return ControlFlow::Continue(());
            }
        }
        visit(key, value)
    };
    let mut flow = ControlFlow::Continue(());
    let result = below(&mut |key, value| {
        flow = visit_up_to(key, value);
        flow
    });
    if flow.is_continue() {
        let _ = covers.try_for_each(|cover| show(cover, visit));
    }
    result
}

fn show((key, value): Cover<'_>, visit: Visitor<'_>) -> ControlFlow<()> {
    (value.as_ref()).map_or(ControlFlow::Continue(()), |value| visit(key, value))
}

/// Merges two ordered runs. Where both have a key, `top` wins.
pub(crate) fn stack<'a>(
    top: impl Iterator<Item = Cover<'a>>,
    bottom: impl Iterator<Item = Cover<'a>>,
) -> impl Iterator<Item = Cover<'a>> {
    let (mut top, mut bottom) = (top.peekable(), bottom.peekable());
    iter::from_fn(move || {
        let Some(&(key, _)) = top.peek() else {
            return bottom.next();
        };
        bottom.next_if(|under| under.0 < key).or_else(|| {
            bottom.next_if(|under| under.0 == key);
            top.next()
        })
    })
}
