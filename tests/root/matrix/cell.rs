//! The cells of the matrix, and why some make no sense.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Primary,
    Member,
    /// With two copies, a server is the primary of some files and a member for the others.
    PrimaryAndMember,
    OnlyCopy,
    Leader,
    Follower,
    Lone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Structure {
    Header,
    Checksums,
    /// The digests over the checksums of a large component.
    Index,
    Data,
    /// Its whole file.
    Component,
    /// The directory of all components.
    Groups,
    Pulse,
    Identity,
    SpareIdentity,
    Log,
    Store,
    /// All of a server's.
    Directory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    BitFlip,
    Zeros,
    Junk,
    CutShort,
    /// For a part of a file, a hole.
    Missing,
    Older,
    /// Another file's, server's or cluster's content.
    Anothers,
    ReadError,
    WriteError,
    Full,
    Hung,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell {
    pub role: Role,
    pub structure: Structure,
    pub fault: Fault,
}

use Fault::*;
use Role::*;
use Structure::*;

const FAULTS: [Fault; 11] = [
    BitFlip, Zeros, Junk, CutShort, Missing, Older, Anothers, ReadError, WriteError, Full, Hung,
];
const OF_COMPONENT: [Structure; 5] = [Header, Checksums, Index, Data, Component];
const OF_DS: [Structure; 5] = [Groups, Pulse, Identity, SpareIdentity, Directory];
const OF_MDS: [Structure; 5] = [Identity, SpareIdentity, Log, Store, Directory];

impl Role {
    pub fn is_mds(self) -> bool {
        matches!(self, Leader | Follower | Lone)
    }

    /// Whether an intact copy exists elsewhere.
    pub fn is_redundant(self) -> bool {
        !matches!(self, OnlyCopy | Lone)
    }
}

impl Cell {
    pub fn all() -> impl Iterator<Item = Self> {
        let of_components = [Primary, Member, OnlyCopy].map(|role| (role, OF_COMPONENT));
        let of_ds = [PrimaryAndMember, OnlyCopy].map(|role| (role, OF_DS));
        let of_mds = [Leader, Follower, Lone].map(|role| (role, OF_MDS));
        let rows = of_components.into_iter().chain(of_ds).chain(of_mds);
        rows.flat_map(|(role, structures)| structures.map(|structure| (role, structure)))
            .flat_map(|(role, structure)| {
                FAULTS.map(|fault| Self {
                    role,
                    structure,
                    fault,
                })
            })
    }

    pub fn why_left_out(self) -> Option<&'static str> {
        match (self.structure, self.fault) {
            (Directory, _) => None,
            (_, Full) => Some("a whole file system is full, which is the directory's cell"),
            (_, Hung) => Some("a whole device hangs, which is the directory's cell"),
            (Groups, BitFlip | Zeros | Junk | CutShort | ReadError | WriteError) => {
                Some("it has no bytes but those of the components, which have their own cells")
            }
            (Identity | SpareIdentity, WriteError) => {
                Some("it is written to new blocks, which fail in the directory's cell")
            }
            (Identity | SpareIdentity, Older | Anothers) if self.role.is_mds() => {
                Some("every metadata server has the same identity file, which never changes")
            }
            _ => None,
        }
    }

    pub fn is_of_component(self) -> bool {
        OF_COMPONENT.contains(&self.structure)
    }

    /// Whether the fault comes while the server runs, and lasts until the test ends it.
    pub fn is_lasting(self) -> bool {
        matches!(self.fault, WriteError | Full | Hung)
            || (self.structure, self.fault) == (Directory, ReadError)
    }

    pub fn needs_drive(self) -> bool {
        self.fault >= ReadError
    }

    /// Whether it leaves the rest of its server alone, so that it can share a cluster.
    pub fn is_contained(self) -> bool {
        self.is_of_component() && !self.needs_drive()
    }

    /// Whether nothing that a client needs is harmed, even with no other copy.
    pub fn is_harmless(self) -> bool {
        matches!(self.structure, Pulse | Identity | SpareIdentity) && !self.is_lasting()
    }

    /// Whether the server may be past telling who it is, which takes an operator.
    pub fn loses_identity(self) -> bool {
        self.structure == Directory && self.fault != Older && !self.is_lasting()
    }

    /// Whether only a scrub need find it, since nothing else reads all that it touches.
    pub fn awaits_scrub(self) -> bool {
        self.is_of_component() || matches!(self.structure, Groups | Log | Store)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}-{:?}-{:?}", self.role, self.structure, self.fault)
    }
}
