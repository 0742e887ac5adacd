//! Typed tables. A row's key is its table's id, then its [`Key`]; its value is a prost message.

use std::{marker::PhantomData, ops::ControlFlow};

use prost::Message;

use super::{Key, RowKey, Txn};

/// Every table. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub(crate) enum TableId {
    // The metadata servers: 0x01 to 0x0f.
    Cluster = 0x01,
    Connections = 0x02,
    Terms = 0x03,
    PutBack = 0x04,

    // The data servers: 0x10 to 0x1f.
    DataServers = 0x10,
    Fleet = 0x11,
    ReplicaGroups = 0x12,
    RemovedDataServers = 0x13,
    Scrubs = 0x14,
    Directories = 0x15,
    OwedChecks = 0x16,

    // The file system: 0x20 to 0x3f.
    Volume = 0x20,
    Counters = 0x21,
    Inodes = 0x22,
    Names = 0x23,
    Listings = 0x24,
    Xattrs = 0x25,
    BusyFiles = 0x26,
    Removals = 0x27,
    Parents = 0x28,
    Exports = 0x30,
    QuotaTrees = 0x31,
    UncountedDirectories = 0x32,
    Reservations = 0x33,

    // What clients hold: 0x40 to 0x5f.
    Clients = 0x40,
    ClientOwners = 0x41,
    ClientTotals = 0x42,
    Sessions = 0x43,
    Slots = 0x44,
    States = 0x45,
    ClientStates = 0x46,
    WriteDelegations = 0x47,
    Recalls = 0x48,
    Revoked = 0x49,
    LockWaiters = 0x4a,
    Devices = 0x4b,
    DeviceNumbers = 0x4c,
    DeviceSubscriptions = 0x4d,
    StateOwners = 0x4e,
    ClosedOpens = 0x4f,
    ExpiredClients = 0x50,
    Replies = 0x58,
    BlockedLocks = 0x59,
}

pub(crate) struct Table<K, V> {
    id: TableId,
    rows: PhantomData<fn() -> (K, V)>,
}

impl<K: Key, V: Message + Default> Table<K, V> {
    pub(crate) const fn new(id: TableId) -> Self {
        Self {
            id,
            rows: PhantomData,
        }
    }

    pub(crate) fn get(&self, txn: &Txn<'_>, key: &K) -> Option<V> {
        let mut found = None;
        txn.read(&self.encode_key(key), &mut |value| {
            found = self.decode(txn, value)
        });
        found
    }

    pub(crate) fn contains(&self, txn: &Txn<'_>, key: &K) -> bool {
        let mut found = false;
        txn.read(&self.encode_key(key), &mut |_| found = true);
        found
    }

    pub(crate) fn put(&self, txn: &mut Txn<'_>, key: &K, value: &V) {
        txn.set(self.encode_key(key), Some(value.encode_to_vec().into()));
    }

    pub(crate) fn delete(&self, txn: &mut Txn<'_>, key: &K) {
        txn.set(self.encode_key(key), None);
    }

    /// Up to `limit` rows, in order, whose keys start with `prefix` and are above `after`.
    pub(crate) fn scan(
        &self,
        txn: &Txn<'_>,
        prefix: &impl Key,
        after: Option<&K>,
        limit: usize,
    ) -> Vec<(K, V)> {
        let prefix = self.encode_key(prefix);
        let end = end_of_prefix(&prefix);
        let start = match after {
            Some(after) => successor(self.encode_key(after)).max(prefix),
            None => prefix,
        };
        self.rows(txn, &start, &end, limit)
    }

    /// Up to `limit` rows, in order, with keys from `first` to `last`.
    pub(crate) fn between(&self, txn: &Txn<'_>, first: &K, last: &K, limit: usize) -> Vec<(K, V)> {
        let end = successor(self.encode_key(last));
        self.rows(txn, &self.encode_key(first), &end, limit)
    }

    /// Adds the values of those of `keys` that have one. The keys must rise, and be close together:
    /// one scan goes over all the rows between them, and leaves the cache alone.
    pub(crate) fn pick(&self, txn: &Txn<'_>, keys: &[K], values: &mut Vec<V>) {
        let (Some(first), Some(last)) = (keys.first(), keys.last()) else {
            return;
        };
        let (start, end) = (self.encode_key(first), successor(self.encode_key(last)));
        let mut wanted = keys.iter().map(|key| self.encode_key(key)).peekable();
        txn.scan(&start, &end, &mut |key, value| {
            while let Some(next) = wanted.next_if(|next| **next <= *key) {
                if *next == *key {
                    values.extend(self.decode(txn, value));
                }
            }
            ControlFlow::Continue(())
        });
    }

    fn rows(&self, txn: &Txn<'_>, start: &[u8], end: &[u8], limit: usize) -> Vec<(K, V)> {
        let mut rows = Vec::new();
        if limit == 0 {
            return rows;
        }
        txn.scan(start, end, &mut |key, value| {
            let Some(key) = K::read(&mut &key[1..]) else {
                txn.report_damage(&format!("a key of table {:?} is cut short", self.id));
                return ControlFlow::Break(());
            };
            rows.extend(self.decode(txn, value).map(|value| (key, value)));
            if rows.len() < limit {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        rows
    }

    /// Every row under `prefix`. The caller knows of a limit on their number.
    pub(crate) fn all(&self, txn: &Txn<'_>, prefix: &impl Key) -> Vec<(K, V)> {
        self.scan(txn, prefix, None, usize::MAX)
    }

    pub(crate) fn any(&self, txn: &Txn<'_>, prefix: &impl Key) -> bool {
        !self.scan(txn, prefix, None, 1).is_empty()
    }

    fn encode_key(&self, key: &impl Key) -> RowKey {
        let mut out = RowKey::new();
        out.push(self.id as u8);
        key.write(&mut out);
        out
    }

    fn decode(&self, txn: &Txn<'_>, value: &[u8]) -> Option<V> {
        V::decode(value)
            .inspect_err(|error| txn.report_damage(&format!("a row of {:?}: {error}", self.id)))
            .ok()
    }
}

/// The lowest key above `key`.
fn successor(mut key: RowKey) -> RowKey {
    key.push(0);
    key
}

/// The lowest key above all that start with `prefix`. No table id is 0xff, so there is one.
fn end_of_prefix(prefix: &[u8]) -> RowKey {
    let last = prefix.iter().rposition(|&byte| byte != 0xff).unwrap_or(0);
    let mut end = RowKey::from_slice(&prefix[..=last]);
    end[last] += 1;
    end
}
