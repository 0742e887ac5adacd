//! The committed rows: the store's image, under the writes that it has yet to take.
//!
//! From the top: `fresh` writes, the `flushing` ones that the store is taking now, the image.
//! The cache, which only a leader fills, always agrees with the three together.

use std::{
    borrow::Borrow,
    cell::RefCell,
    collections::BTreeMap,
    io, iter,
    ops::{Bound, ControlFlow},
    sync::Arc,
};

use bytes::Bytes;
use hashlink::LruCache;

use super::{
    batch::{self, weigh},
    storage::Image,
};
use crate::store::{Batch, Row, RowKey};

/// A put or a delete that hides whatever lies under it.
pub(super) type Cover<'a> = (&'a RowKey, &'a Option<Bytes>);

pub(super) struct Rows {
    image: Arc<dyn Image>,
    flushing: Arc<Batch>,
    flushing_weight: usize,
    fresh: Batch,
    /// Counts overwritten rows too, so it also bounds the log that a restart replays.
    fresh_weight: usize,
    cache: RefCell<Cache>,
}

impl Rows {
    pub(super) fn new(image: Arc<dyn Image>, cache_bytes: usize) -> Self {
        Self {
            image,
            flushing: Arc::default(),
            flushing_weight: 0,
            fresh: Batch::new(),
            fresh_weight: 0,
            cache: RefCell::new(Cache::new(cache_bytes)),
        }
    }

    pub(super) fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let mut cache = self.cache.borrow_mut();
        if let Some(value) = cache.rows.get(key) {
            return Ok(value.clone());
        }
        let value = match self.fresh.get(key).or_else(|| self.flushing.get(key)) {
            // A copy, since the value may be a slice that would pin a whole log entry.
            Some(value) => value.as_deref().map(Bytes::copy_from_slice),
            None => self.image.get(key)?,
        };
        cache.put(RowKey::from_slice(key), value.clone());
        Ok(value)
    }

    /// The first `limit` rows of the range, with `above` laid over them.
    pub(super) fn scan<'a>(
        &'a self,
        above: impl Iterator<Item = Cover<'a>>,
        (start, end): (&[u8], &[u8]),
        limit: usize,
    ) -> io::Result<Vec<Row>> {
        let unflushed = overlay(
            range(&self.fresh, start, end),
            range(&self.flushing, start, end),
        );
        let mut covers = overlay(above, unflushed).peekable();
        let mut rows = Vec::new();
        let live = |(key, value): Cover<'_>| Some((key.clone(), value.clone()?));
        self.image.scan(start, end, &mut |key, value| {
            let mut hidden = false;
            while rows.len() < limit
                && let Some(cover) = covers.next_if(|cover| **cover.0 <= *key)
            {
                hidden = **cover.0 == *key;
                rows.extend(live(cover));
            }
            if !hidden && rows.len() < limit {
                rows.push((RowKey::from_slice(key), Bytes::copy_from_slice(value)));
            }
            if rows.len() < limit {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        let room = limit - rows.len();
        rows.extend(covers.filter_map(live).take(room));
        Ok(rows)
    }

    /// Takes in a committed batch. Most rows are never read by key, so only a read fills the cache.
    pub(super) fn apply(&mut self, batch: Batch) {
        self.fresh_weight += batch::weight(&batch);
        for (key, value) in batch {
            self.cache.get_mut().update(&key, value.as_ref());
            self.fresh.insert(key, value);
        }
    }

    pub(super) fn clear_cache(&mut self) {
        let cache = self.cache.get_mut();
        *cache = Cache::new(cache.weight_max);
    }

    pub(super) fn fresh_weight(&self) -> usize {
        self.fresh_weight
    }

    pub(super) fn unflushed_weight(&self) -> usize {
        self.fresh_weight + self.flushing_weight
    }

    /// Sets the fresh writes aside for the store. The flush before must have ended.
    pub(super) fn begin_flush(&mut self) -> Arc<Batch> {
        self.flushing = Arc::new(std::mem::take(&mut self.fresh));
        self.flushing_weight = std::mem::take(&mut self.fresh_weight);
        self.flushing.clone()
    }

    /// Moves on to the image that holds the flushed writes. Returns them, as freeing them is slow.
    pub(super) fn end_flush(&mut self, image: Arc<dyn Image>) -> Arc<Batch> {
        self.image = image;
        self.flushing_weight = 0;
        std::mem::take(&mut self.flushing)
    }
}

pub(super) fn range<'a, K: Borrow<[u8]> + Ord, V>(
    map: &'a BTreeMap<K, V>,
    start: &[u8],
    end: &[u8],
) -> std::collections::btree_map::Range<'a, K, V> {
    map.range::<[u8], _>((Bound::Included(start), Bound::Excluded(end)))
}

/// Merges two ordered runs. Where both have a key, `top` wins.
fn overlay<'a>(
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

/// The rows used last, and the keys last found absent.
struct Cache {
    rows: LruCache<RowKey, Option<Bytes>>,
    weight: usize,
    weight_max: usize,
}

impl Cache {
    fn new(weight_max: usize) -> Self {
        Self {
            rows: LruCache::new_unbounded(),
            weight: 0,
            weight_max,
        }
    }

    /// Adds a key that is not there.
    fn put(&mut self, key: RowKey, value: Option<Bytes>) {
        self.weight += weigh(&key, value.as_ref());
        self.rows.insert(key, value);
        self.trim();
    }

    /// Changes a key's value, if the key is there.
    fn update(&mut self, key: &[u8], value: Option<&Bytes>) {
        if let Some(cached) = self.rows.peek_mut(key) {
            self.weight = self.weight - weigh(key, cached.as_ref()) + weigh(key, value);
            *cached = value.cloned();
            self.trim();
        }
    }

    fn trim(&mut self) {
        while self.weight > self.weight_max
            && let Some((key, value)) = self.rows.remove_lru()
        {
            self.weight -= weigh(&key, value.as_ref());
        }
    }
}
