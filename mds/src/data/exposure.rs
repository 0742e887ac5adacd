//! What this leader has let happen to a file on the data servers since they last reported.
//!
//! It is kept in memory only, to spare calls: a file that got a layout but no write costs none.
//! A file with no [`Exposure`] is doubted wherever its inode is marked unsettled.

use std::collections::BTreeMap;

use tokio_util::sync::{CancellationToken, DropGuard};
use weft_proto::id::{DsId, Generation};

use super::{Content, Stripes};
use crate::fleet::Primary;

/// A data server that may be caching grants for the file.
#[derive(Clone)]
pub(crate) struct Holder {
    pub(crate) server: Primary,
    pub(crate) writes: bool,
    /// The write verifier at the first grant. It rises in the transaction that changes a primary,
    /// so once it has moved, the server may have written stripes that it no longer leads.
    pub(crate) verifier: u64,
    /// The exposure's version at the latest grant.
    version: u64,
}

/// Held while the leader itself writes to a data server.
pub(crate) struct WriteInFlight {
    _ends: DropGuard,
}

pub(crate) struct Exposure {
    /// The file's geometry, for fencing after the inode is gone.
    pub(crate) geometry: Content,
    /// Rises with everything that a fence begun earlier would not cover.
    version: u64,
    /// Stripes that may have been written in ways that this record does not show.
    pub(crate) suspect: Stripes,
    suspect_version: u64,
    pub(crate) holders: BTreeMap<DsId, Holder>,
    writes: Vec<CancellationToken>,
    /// The newest round of calls when this record was made.
    pub(crate) first_round: u64,
    /// Reports asked for up to this round are out of date.
    pub(crate) merged_round: u64,
}

impl Exposure {
    /// Call this before marking the file unsettled, or the new mark is taken for an old one.
    pub(crate) fn new(content: &Content, generation: Generation, round: u64) -> Self {
        Self {
            geometry: Content::new(content.stripe_unit, content.groups.clone(), generation),
            version: 0,
            suspect: content.doubtful(generation),
            suspect_version: 0,
            holders: BTreeMap::new(),
            writes: Vec::new(),
            first_round: round,
            merged_round: round,
        }
    }

    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub(crate) fn note_grant(&mut self, server: Primary, writes: bool, verifier: u64) {
        self.version += 1;
        let before = self.holders.get(&server.id);
        let writes = writes || before.is_some_and(|holder| holder.writes);
        let verifier = before.map_or(verifier, |holder| holder.verifier);
        self.holders.insert(
            server.id,
            Holder {
                server,
                writes,
                verifier,
                version: self.version,
            },
        );
    }

    pub(crate) fn note_suspect(&mut self, stripes: Stripes) {
        self.version += 1;
        self.suspect |= stripes;
        self.suspect_version = self.version;
    }

    pub(crate) fn begin_write(&mut self) -> WriteInFlight {
        self.writes.retain(|write| !write.is_cancelled());
        let ended = CancellationToken::new();
        self.writes.push(ended.clone());
        WriteInFlight {
            _ends: ended.drop_guard(),
        }
    }

    /// Tokens that are cancelled as the leader's own writes end.
    pub(crate) fn writes_in_flight(&self) -> impl Iterator<Item = &CancellationToken> {
        self.writes.iter().filter(|write| !write.is_cancelled())
    }

    /// Records a fence that began at `version`, covered `doubted`, and got reports on `answered`.
    pub(crate) fn note_fenced(&mut self, version: u64, doubted: Stripes, answered: Stripes) {
        self.holders.retain(|_, holder| holder.version > version);
        if self.suspect_version <= version {
            self.suspect = self.suspect - answered;
        }
        if !(doubted - answered).is_empty() {
            self.note_suspect(doubted - answered);
        }
    }

    /// Whether the data servers have nothing to tell and nothing to forget.
    pub(crate) fn is_quiet(&self) -> bool {
        self.suspect.is_empty() && self.holders.is_empty() && self.writes_in_flight().count() == 0
    }
}
