//! Advisory byte-range locks, split and merged as POSIX does.

use bytes::Bytes;
use weft_proto::id::{FileId, Generation};

use super::{ClientId, Holding, Holdings, State, StateId, StateRef};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn},
};

/// The most separate ranges that one owner may hold in one file.
pub(crate) const MAX_RANGES: usize = 4096;
const MAX_WAITERS_PER_FILE: usize = 1024;

/// Owners who were refused a lock and would like to hear when to ask again.
const WAITERS: Table<(FileId, ClientId, Bytes), ()> = Table::new(TableId::LockWaiters);

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Range {
    #[prost(uint64, tag = "1")]
    pub(crate) first: u64,
    /// Inclusive; `u64::MAX` for a lock to the end of the file.
    #[prost(uint64, tag = "2")]
    pub(crate) last: u64,
    #[prost(bool, tag = "3")]
    pub(crate) exclusive: bool,
}

impl Range {
    /// A length of all ones means to the end of the file (RFC 5661, 18.10.3).
    pub(crate) fn new(offset: u64, length: u64, exclusive: bool) -> Result<Self> {
        let last = match length {
            0 => return Err(Error::Invalid),
            u64::MAX => u64::MAX,
            _ => offset.checked_add(length).ok_or(Error::Invalid)? - 1,
        };
        Ok(Self {
            first: offset,
            last,
            exclusive,
        })
    }

    pub(crate) fn length(&self) -> u64 {
        if self.last == u64::MAX {
            u64::MAX
        } else {
            self.last - self.first + 1
        }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}

/// One owner's locks on one file.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Locks {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) owner: Bytes,
    /// The open that they were taken under, and end with.
    #[prost(message, optional, tag = "2")]
    pub(crate) open: Option<StateId>,
    /// In order, apart, and touching only where the kind differs.
    #[prost(message, repeated, tag = "3")]
    pub(crate) ranges: Vec<Range>,
}

impl Locks {
    fn release(&mut self, gone: &Range) {
        let mut kept = Vec::with_capacity(self.ranges.len() + 1);
        for held in &self.ranges {
            if !held.overlaps(gone) {
                kept.push(*held);
                continue;
            }
            if held.first < gone.first {
                kept.push(Range {
                    last: gone.first - 1,
                    ..*held
                });
            }
            if held.last > gone.last {
                kept.push(Range {
                    first: gone.last + 1,
                    ..*held
                });
            }
        }
        self.ranges = kept;
    }

    fn take(&mut self, new: Range) {
        self.release(&new);
        let place = self.ranges.partition_point(|held| held.first < new.first);
        self.ranges.insert(place, new);
        self.ranges.dedup_by(|next, held| {
            let joins = held.exclusive == next.exclusive && held.last + 1 == next.first;
            if joins {
                held.last = next.last;
            }
            joins
        });
    }
}

/// Somebody's lock that stands in the way of another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Conflict {
    pub(crate) client: ClientId,
    pub(crate) owner: Bytes,
    pub(crate) range: Range,
}

impl Holdings {
    /// For each other owner in the way of `wanted`, its first such lock.
    pub(crate) fn locks_against(
        &self,
        (client, owner): (ClientId, &Bytes),
        wanted: &Range,
    ) -> Vec<Conflict> {
        let conflict = |state: &State| {
            let locks = state
                .as_locks()
                .filter(|l| (state.client, &l.owner) != (client, owner))?;
            let clashes =
                |held: &&Range| held.overlaps(wanted) && held.exclusive | wanted.exclusive;
            let range = *locks.ranges.iter().find(clashes)?;
            Some(Conflict {
                client: state.client,
                owner: locks.owner.clone(),
                range,
            })
        };
        self.iter().filter_map(conflict).collect()
    }

    /// Gives an owner a lock that [`Self::locks_against`] found nothing against.
    pub(crate) fn lock(
        &self,
        txn: &mut Txn<'_>,
        (client, owner): (ClientId, &Bytes),
        open: Option<StateId>,
        range: Range,
        generation: Generation,
    ) -> Result<StateRef> {
        let same = |locks: &Locks| locks.owner == owner && locks.open == open;
        match self
            .of(client)
            .find(|state| state.as_locks().is_some_and(same))
        {
            Some(state) => edit(txn, state.clone(), |locks| locks.take(range)),
            None => {
                let locks = Locks {
                    owner: owner.clone(),
                    open,
                    ranges: vec![range],
                };
                Ok(self
                    .add(txn, client, Holding::Locks(locks), generation)?
                    .reference())
            }
        }
    }
}

pub(crate) fn unlock(txn: &mut Txn<'_>, state: State, range: &Range) -> Result<StateRef> {
    edit(txn, state, |locks| locks.release(range))
}

fn edit(txn: &mut Txn<'_>, mut state: State, change: impl FnOnce(&mut Locks)) -> Result<StateRef> {
    let Some(Holding::Locks(locks)) = &mut state.holding else {
        return Err(Error::BadState);
    };
    change(locks);
    if locks.ranges.len() > MAX_RANGES {
        return Err(Error::TooMuchState);
    }
    Ok(state.advance(txn))
}

/// Remembers a waiter if there is room. One that is not remembered polls.
pub(crate) fn add_waiter(txn: &mut Txn<'_>, file: FileId, (client, owner): (ClientId, &Bytes)) {
    let key = (file, client, owner.clone());
    if WAITERS.get(txn, &key).is_none() && WAITERS.all(txn, &file).len() < MAX_WAITERS_PER_FILE {
        WAITERS.put(txn, &key, &());
    }
}

pub(crate) fn take_waiters(txn: &mut Txn<'_>, file: FileId) -> Vec<(ClientId, Bytes)> {
    let waiters = WAITERS.all(txn, &file);
    let take = |(key, ()): ((FileId, ClientId, Bytes), ())| {
        WAITERS.delete(txn, &key);
        (key.1, key.2)
    };
    waiters.into_iter().map(take).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_range_may_reach_the_end_but_not_pass_it() {
        assert_eq!(Range::new(5, u64::MAX, true).unwrap().length(), u64::MAX);
        assert_eq!(
            Range::new(u64::MAX - 1, 1, true).unwrap().last,
            u64::MAX - 1
        );
        assert_eq!(Range::new(u64::MAX, 1, true), Err(Error::Invalid));
        assert_eq!(Range::new(5, 0, true), Err(Error::Invalid));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn ranges_are_the_fewest_that_match_a_map_of_bytes(
            steps in prop::collection::vec((0..24u64, 1..9u64, any::<Option<bool>>()), 1..30),
        ) {
            let mut locks = Locks::default();
            let mut bytes = [None; 32];
            for (offset, length, kind) in steps {
                let range = Range::new(offset, length, kind == Some(true)).unwrap();
                if kind.is_some() { locks.take(range) } else { locks.release(&range) }
                bytes[offset as usize..(offset + length) as usize].fill(kind);
            }
            let mut expected = Vec::new();
            let mut offset = 0;
            for run in bytes.chunk_by(|a, b| a == b) {
                let length = run.len() as u64;
                expected.extend(run[0].map(|kind| Range::new(offset, length, kind).unwrap()));
                offset += length;
            }
            prop_assert_eq!(locks.ranges, expected);
        }
    }
}
