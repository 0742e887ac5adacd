//! The mark: the store's one row that is not replicated. It says whose store this is and how much
//! of the log it holds, and is written in the same transaction as the rows that it describes.

use std::{io, sync::Arc};

use bytes::Bytes;
use prost::Message;
use weft_proto::control::v1::Roster;

use super::{
    log::Point,
    roster,
    storage::{Image, Store, check_format, damaged},
};

const FORMAT: u32 = 1;
const KEY: &[u8] = &[0];
/// Bounds every replicated row's key, as no table has the id 0 or 0xff.
pub(super) const REPLICATED: (&[u8], &[u8]) = (&[1], &[0xff]);

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(super) struct Mark {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(fixed64, tag = "2")]
    pub node: u64,
    /// 0 until the node belongs to a cluster.
    #[prost(fixed64, tag = "3")]
    pub cluster: u64,
    #[prost(uint64, tag = "4")]
    pub generation: u64,
    /// The last log entry that the rows reflect.
    #[prost(message, required, tag = "5")]
    pub applied: Point,
    /// The rows were put in place whole, so the log may not reach `applied`.
    #[prost(bool, tag = "6")]
    pub installed: bool,
}

/// The store at one moment.
#[derive(Clone)]
pub(super) struct Stored {
    pub image: Arc<dyn Image>,
    pub mark: Mark,
    /// It has no members until the node has founded a cluster or been sent a snapshot.
    pub roster: Roster,
}

impl Mark {
    pub(super) fn new(node: u64) -> Self {
        Self {
            format: FORMAT,
            node,
            ..Self::default()
        }
    }

    /// The mark for rows of `roster`'s cluster that are put in place whole.
    pub(super) fn installing(self, roster: &Roster, applied: Point) -> Self {
        Self {
            cluster: roster.cluster,
            generation: roster.generation,
            applied,
            installed: true,
            ..self
        }
    }

    /// Stores this mark together with `changes`, which replace all rows if `clear`.
    pub(super) fn write(
        self,
        store: &dyn Store,
        clear: bool,
        changes: impl Iterator<Item = io::Result<(Bytes, Option<Bytes>)>>,
    ) -> io::Result<Stored> {
        let row = (Bytes::from_static(KEY), Some(self.encode_to_vec().into()));
        store.write(clear, &mut [Ok(row)].into_iter().chain(changes))?;
        Stored::read(store)?.ok_or_else(|| damaged("the store lost what was just written"))
    }
}

impl Stored {
    /// Gives nothing for a store that was never written.
    pub(super) fn read(store: &dyn Store) -> io::Result<Option<Self>> {
        let image = store.read()?;
        let Some(row) = image.get(KEY)? else {
            return Ok(None);
        };
        let mark = Mark::decode(row).map_err(|_| damaged("the store's mark is damaged"))?;
        check_format("the store", mark.format, FORMAT)?;
        let roster = match image.get(roster::KEY)? {
            Some(row) => roster::decode(&row)?,
            None => Roster {
                cluster: mark.cluster,
                generation: mark.generation,
                ..Roster::default()
            },
        };
        Ok(Some(Self {
            image,
            mark,
            roster,
        }))
    }
}
