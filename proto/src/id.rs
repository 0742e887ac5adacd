//! Identifiers that more than one kind of node knows.

/// Declares a 64-bit identifier. It is a prost message, so stored records can hold it typed.
#[macro_export]
macro_rules! id_type {
    ($($(#[$meta:meta])* $visibility:vis $name:ident;)+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
        $visibility struct $name(#[prost(uint64, tag = "1")] pub u64);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    )+};
}

id_type! {
    /// Drawn at random when a cluster is founded. A restore keeps it.
    pub ClusterId;
    /// 0 when a cluster is founded. A restore raises it to the time of day, in seconds.
    pub Generation;
    /// A file, directory or other object. Never reused.
    pub FileId;
    /// A data server's disk. An emptied disk gets a new one.
    pub DsId;
    /// A replica group: the data servers that hold one stripe index of many files.
    pub GroupId;
    /// A version of a replica group's membership.
    pub Epoch;
    /// Orders one file's truncations and deallocations.
    pub ChangeNumber;
    /// A Raft term, with the cluster's generation in its high bits.
    pub Term;
    /// A position in the Raft log.
    pub LogIndex;
}

impl FileId {
    pub const ROOT: Self = Self(1);
}

impl Generation {
    /// A counter may run on past its 32 bits: the next generation's floor still lies above it, as
    /// long as it takes fewer than 2^32 steps a second.
    const SHIFT: u32 = 32;

    /// The lowest counter value of this generation, above every value of an earlier one.
    pub const fn floor(self) -> u64 {
        self.0 << Self::SHIFT
    }

    /// The counter value that follows `last` in this generation.
    pub fn next(self, last: u64) -> u64 {
        last.max(self.floor()) + 1
    }

    /// The generation of a term.
    pub const fn of(term: Term) -> Self {
        Self(term.0 >> Self::SHIFT)
    }
}

/// A point in the metadata's history. A later stamp reflects all that an earlier one does.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    pub term: Term,
    pub index: LogIndex,
    /// An entry that no later leader can lack, unlike `index`. It plays no part in the order.
    pub committed: LogIndex,
}

impl Ord for Stamp {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (self.term, self.index).cmp(&(other.term, other.index))
    }
}

impl PartialOrd for Stamp {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Stamp {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Stamp {}

/// Orders the contents that a component has had. The default is below every one that is drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub epoch: Epoch,
    pub count: u64,
}

impl From<Version> for crate::control::v1::Version {
    fn from(Version { epoch, count }: Version) -> Self {
        let epoch = epoch.0;
        Self { epoch, count }
    }
}

impl From<crate::control::v1::Version> for Version {
    fn from(crate::control::v1::Version { epoch, count }: crate::control::v1::Version) -> Self {
        let epoch = Epoch(epoch);
        Self { epoch, count }
    }
}

impl From<Stamp> for crate::control::v1::Stamp {
    fn from(stamp: Stamp) -> Self {
        Self {
            term: stamp.term.0,
            index: stamp.index.0,
            committed: stamp.committed.0,
        }
    }
}

impl From<crate::control::v1::Stamp> for Stamp {
    fn from(stamp: crate::control::v1::Stamp) -> Self {
        Self {
            term: Term(stamp.term),
            index: LogIndex(stamp.index),
            committed: LogIndex(stamp.committed),
        }
    }
}
