//! What the pulse file holds.
//!
//! Its first sector is the XXH3-64 of the rest of that sector, little-endian, then `WFTP`, then a
//! protobuf message after its length, then zeros.

use prost::Message;
use weft_proto::{control::v1::Witness, id::DsId};
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8] = b"WFTP";
const SUM_BYTES: usize = 8;
const SECTOR_BYTES: usize = 512;
/// A whole page is written, so that a write needs no read and can mend a bad sector.
const FILE_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(super) struct Record {
    #[prost(uint64, tag = "1")]
    pub ds: u64,
    /// The directory's version. Absent in format 1, and while nothing vouches for the directory.
    #[prost(uint64, optional, tag = "2")]
    pub version: Option<u64>,
    #[prost(message, optional, tag = "3")]
    pub witness: Option<Witness>,
}

impl Record {
    pub fn to_bytes(self) -> Vec<u8> {
        let message = self.encode_length_delimited_to_vec();
        let mut content = [&[0; SUM_BYTES], MAGIC, &message].concat();
        content.resize(FILE_BYTES, 0);
        let sum = xxh3_64(&content[SUM_BYTES..SECTOR_BYTES]);
        content[..SUM_BYTES].copy_from_slice(&sum.to_le_bytes());
        content
    }

    pub fn parse(content: &[u8]) -> Option<Self> {
        let (sum, rest) = content.get(..SECTOR_BYTES)?.split_at(SUM_BYTES);
        let message = rest.strip_prefix(MAGIC)?;
        let record = Self::decode_length_delimited(message).ok();
        record.filter(|_| sum == xxh3_64(rest).to_le_bytes())
    }
}

/// The data server that a pulse file names, if it is intact.
pub(crate) fn owner(content: &[u8]) -> Option<DsId> {
    Record::parse(content).map(|record| DsId(record.ds))
}

#[test]
fn any_flip_or_cut_in_the_sector_is_noticed() {
    let record = Record {
        ds: 7,
        version: Some(9),
        witness: None,
    };
    let content = record.to_bytes();
    assert_eq!(Record::parse(&content), Some(record));
    for at in 0..SECTOR_BYTES {
        let mut flipped = content.clone();
        flipped[at] ^= 1;
        assert_eq!(Record::parse(&flipped), None);
        assert_eq!(Record::parse(&content[..at]), None);
    }
}
