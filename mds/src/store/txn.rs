//! A transaction: reads of a [`View`], overlaid with the transaction's own writes.

use std::{cell::Cell, collections::BTreeMap};

use bytes::Bytes;

use super::{RowKey, Visitor, cover};

/// Writes that take effect together. `None` deletes the key.
pub(crate) type Batch = BTreeMap<RowKey, Option<Bytes>>;

/// The rows that a transaction starts from.
///
/// Reads cannot fail. A view that cannot read gives nothing and remembers it; whoever made the
/// view then discards the transaction and its result, and stops the node.
pub(crate) trait View {
    /// Shows `visit` the key's value, if it has one.
    fn read(&self, key: &[u8], visit: &mut dyn FnMut(&[u8]));
    /// Shows `visit` the rows with `start <= key < end`, in order.
    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>);
    /// Whether the disks under the rows have no room for more of them.
    fn is_full(&self) -> bool;
    /// Notes that a row made no sense, with the same effect as a failed read.
    fn report_damage(&self, what: &str);
}

pub(crate) struct Txn<'a> {
    view: &'a dyn View,
    writes: Batch,
    /// Each write's key, and what `writes` held for it before.
    undo: Vec<(RowKey, Option<Option<Bytes>>)>,
    rows_scanned: Cell<usize>,
}

/// A moment in a transaction that it can return to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Savepoint(usize);

impl<'a> Txn<'a> {
    pub(crate) fn new(view: &'a dyn View) -> Self {
        Self {
            view,
            writes: Batch::new(),
            undo: Vec::new(),
            rows_scanned: Cell::new(0),
        }
    }

    pub(crate) fn into_batch(self) -> Batch {
        self.writes
    }

    pub(crate) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Whether to refuse whatever makes the file system's rows grow. No write fails because of it.
    pub(crate) fn is_full(&self) -> bool {
        self.view.is_full()
    }

    /// A measure of how long it has kept other transactions waiting.
    pub(crate) fn rows_scanned(&self) -> usize {
        self.rows_scanned.get()
    }

    pub(crate) fn savepoint(&self) -> Savepoint {
        Savepoint(self.undo.len())
    }

    pub(crate) fn roll_back(&mut self, to: Savepoint) {
        for (key, before) in self.undo.drain(to.0..).rev() {
            match before {
                Some(value) => self.writes.insert(key, value),
                None => self.writes.remove(&key),
            };
        }
    }

    pub(super) fn read(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) {
        match self.writes.get(key) {
            Some(value) => value.as_deref().into_iter().for_each(visit),
            None => self.view.read(key, visit),
        }
    }

    pub(super) fn set(&mut self, key: RowKey, value: Option<Bytes>) {
        let before = self.writes.insert(key.clone(), value);
        self.undo.push((key, before));
    }

    pub(super) fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) {
        if start < end {
            let below = |visit: Visitor<'_>| self.view.scan(start, end, visit);
            cover::scan(
                cover::range(&self.writes, start, end),
                below,
                &mut |key, value| {
                    self.rows_scanned.update(|count| count + 1);
                    visit(key, value)
                },
            );
        }
    }

    pub(super) fn report_damage(&self, what: &str) {
        self.view.report_damage(what);
    }
}

/// No rows at all: tests build their state in one long transaction over it.
#[cfg(test)]
impl View for () {
    fn read(&self, _: &[u8], _: &mut dyn FnMut(&[u8])) {}

    fn scan(&self, _: &[u8], _: &[u8], _: Visitor<'_>) {}

    fn is_full(&self) -> bool {
        false
    }

    fn report_damage(&self, what: &str) {
        panic!("damaged store: {what}");
    }
}
