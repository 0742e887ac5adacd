//! The committed rows: the store's image, under the writes that it has yet to take.
//!
//! From the top: `fresh` writes, the `flushing` ones that the store is taking now, the image.
//! The cache, which only a leader fills, always agrees with the three together.

use std::{cell::RefCell, io, sync::Arc};

use bytes::Bytes;
use hashlink::LinkedHashMap;

use super::{batch::weigh, storage::Image};
use crate::store::{
    Batch, RowKey, Visitor,
    cover::{self, Cover, range},
};

/// Bounds how long the cache looks for a row to drop.
const REPRIEVES_MAX: usize = 64;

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

    /// Shows `visit` the key's value, if it has one.
    pub(super) fn read(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let mut cache = self.cache.borrow_mut();
        if let Some(cached) = cache.rows.get_mut(key) {
            // A row that is only read stays in every core's cache.
            if !cached.was_hit {
                cached.was_hit = true;
            }
            cached.value.as_deref().into_iter().for_each(visit);
            return Ok(());
        }
        let value = match self.fresh.get(key).or_else(|| self.flushing.get(key)) {
            // A copy, since the value may be a slice that would pin a whole log entry.
            Some(value) => value.as_deref().map(Bytes::copy_from_slice),
            None => self.image.get(key)?,
        };
        value.as_deref().into_iter().for_each(visit);
        cache.put(RowKey::from_slice(key), value);
        Ok(())
    }

    /// Shows `visit` the rows of the range, with `above` laid over them.
    pub(super) fn scan<'a>(
        &'a self,
        above: impl Iterator<Item = Cover<'a>>,
        (start, end): (&[u8], &[u8]),
        visit: Visitor<'_>,
    ) -> io::Result<()> {
        let unflushed = cover::stack(
            range(&self.fresh, start, end),
            range(&self.flushing, start, end),
        );
        let below = |visit: Visitor<'_>| self.image.scan(start, end, visit);
        cover::scan(cover::stack(above, unflushed), below, visit)
    }

    /// Takes in what committed batches of this weight add up to. Most rows are never read by key,
    /// so only a read fills the cache.
    pub(super) fn apply(
        &mut self,
        weight: usize,
        writes: impl IntoIterator<Item = (RowKey, Option<Bytes>)>,
    ) {
        self.fresh_weight += weight;
        for (key, value) in writes {
            self.cache.get_mut().update(&key, value.as_ref());
            self.fresh.insert(key, value);
        }
    }

    /// The rows as they are now, for another thread to read.
    pub(super) fn freeze(&self) -> Self {
        Self {
            flushing: self.flushing.clone(),
            fresh: self.fresh.clone(),
            ..Self::new(self.image.clone(), 0)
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

/// Rows that were read lately, and keys that were found absent. The oldest goes first, unless it
/// has been hit since it was last at the front.
struct Cache {
    rows: LinkedHashMap<RowKey, Cached>,
    weight: usize,
    weight_max: usize,
}

struct Cached {
    value: Option<Bytes>,
    was_hit: bool,
}

impl Cache {
    fn new(weight_max: usize) -> Self {
        Self {
            rows: LinkedHashMap::new(),
            weight: 0,
            weight_max,
        }
    }

    /// Adds a key that is not there.
    fn put(&mut self, key: RowKey, value: Option<Bytes>) {
        self.weight += weigh(&key, value.as_ref());
        let was_hit = false;
        self.rows.insert(key, Cached { value, was_hit });
        self.trim();
    }

    /// Changes a key's value, if the key is there.
    fn update(&mut self, key: &[u8], value: Option<&Bytes>) {
        if let Some(Cached { value: cached, .. }) = self.rows.get_mut(key) {
            self.weight = self.weight - weigh(key, cached.as_ref()) + weigh(key, value);
            *cached = value.cloned();
            self.trim();
        }
    }

    fn trim(&mut self) {
        let mut reprieves = 0..REPRIEVES_MAX;
        while self.weight > self.weight_max
            && let Some((key, mut cached)) = self.rows.pop_front()
        {
            if std::mem::take(&mut cached.was_hit) && reprieves.next().is_some() {
                self.rows.insert(key, cached);
            } else {
                self.weight -= weigh(&key, cached.value.as_ref());
            }
        }
    }
}

#[test]
fn a_row_that_is_hit_outlasts_newer_ones_in_the_cache() {
    let mut rows = Rows::new(
        Arc::new(std::collections::BTreeMap::new()),
        3 * weigh(b"a", None),
    );
    for key in [b"a", b"b", b"c", b"a", b"d", b"e"] {
        rows.read(key, &mut |_| {}).unwrap();
    }
    let kept: Vec<_> = rows.cache.get_mut().rows.keys().map(|key| key[0]).collect();
    assert_eq!(kept, b"dae");
}
