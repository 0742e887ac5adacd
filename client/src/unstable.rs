//! Writes that a server has taken but not yet made durable, kept to be sent again.
//!
//! No two kept writes overlap: a newer one cuts its range out of older ones, so that sending an
//! older one again cannot undo it.

use std::collections::BTreeMap;

use bytes::Bytes;
use weft_proto::nfs4::Verifier;

#[derive(Clone, Debug, PartialEq)]
struct Write<T> {
    data: Bytes,
    target: T,
    verifier: Verifier,
    serial: u64,
}

/// `T` names the server that took a write.
pub struct Unstable<T> {
    writes: BTreeMap<u64, Write<T>>,
    bytes: u64,
    serial: u64,
}

impl<T: Clone + PartialEq> Unstable<T> {
    pub fn new() -> Self {
        Self {
            writes: BTreeMap::new(),
            bytes: 0,
            serial: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn record(&mut self, offset: u64, data: Bytes, target: T, verifier: Verifier) {
        self.forget(offset, offset + data.len() as u64);
        self.serial += 1;
        self.insert(
            offset,
            Write {
                data,
                target,
                verifier,
                serial: self.serial,
            },
        );
    }

    /// Drops what is kept of a range.
    pub fn forget(&mut self, start: u64, end: u64) {
        while let Some((&offset, write)) = self.writes.range(..end).next_back()
            && offset + write.data.len() as u64 > start
        {
            let write = write.clone();
            self.writes.remove(&offset);
            self.bytes -= write.data.len() as u64;
            let within =
                |point: u64| point.saturating_sub(offset).min(write.data.len() as u64) as usize;
            self.insert(
                offset,
                Write {
                    data: write.data.slice(..within(start)),
                    ..write.clone()
                },
            );
            self.insert(
                end,
                Write {
                    data: write.data.slice(within(end)..),
                    ..write.clone()
                },
            );
        }
    }

    /// A number that covers every write so far, and the servers that took them.
    pub fn targets(&self) -> (u64, Vec<T>) {
        let mut targets = Vec::new();
        for write in self.writes.values() {
            if !targets.contains(&write.target) {
                targets.push(write.target.clone());
            }
        }
        (self.serial, targets)
    }

    /// Drops the writes up to `serial` that a COMMIT, sent after them, has made durable.
    pub fn committed(&mut self, serial: u64, target: &T, verifier: Verifier) {
        self.writes.retain(|_, write| {
            let durable =
                write.serial <= serial && write.verifier == verifier && write.target == *target;
            self.bytes -= if durable { write.data.len() as u64 } else { 0 };
            !durable
        });
    }

    /// The writes up to `serial` that are still kept.
    pub fn remaining(&self, serial: u64) -> Vec<(u64, Bytes)> {
        let old = self
            .writes
            .iter()
            .filter(|(_, write)| write.serial <= serial);
        old.map(|(&offset, write)| (offset, write.data.clone()))
            .collect()
    }

    fn insert(&mut self, offset: u64, write: Write<T>) {
        if !write.data.is_empty() {
            self.bytes += write.data.len() as u64;
            self.writes.insert(offset, write);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_sent_again_never_undoes_a_newer_write() {
        let mut unstable = Unstable::new();
        unstable.record(10, "abcdefgh".into(), 'x', [1; 8]);
        unstable.record(12, "12".into(), 'x', [2; 8]);
        unstable.forget(17, 30);
        let (serial, targets) = unstable.targets();
        assert_eq!(targets, ['x']);
        unstable.committed(serial, &'x', [2; 8]);
        assert_eq!(
            unstable.remaining(serial),
            [(10, "ab".into()), (14, "efg".into())]
        );
        assert_eq!(unstable.bytes(), 5);
    }

    #[test]
    fn a_commit_covers_only_earlier_writes_to_its_own_server() {
        let mut unstable = Unstable::new();
        unstable.record(0, "a".into(), 'x', [1; 8]);
        unstable.record(1, "b".into(), 'y', [1; 8]);
        let (serial, _) = unstable.targets();
        unstable.record(2, "c".into(), 'x', [1; 8]);
        unstable.committed(serial, &'x', [1; 8]);
        assert_eq!(
            unstable.remaining(u64::MAX),
            [(1, "b".into()), (2, "c".into())]
        );
    }
}
