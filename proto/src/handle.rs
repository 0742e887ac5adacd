//! File handles. One never expires, fits NFSv3, and cannot be made without the cluster's key.
//!
//! | bytes | field, big-endian |
//! |---|---|
//! | 0 | version, 1 |
//! | 1 to 3 | zero |
//! | 4 to 7 | export id |
//! | 8 to 15 | cluster id |
//! | 16 to 23 | file id |
//! | 24 to 31 | SipHash-2-4 of bytes 0 to 23 |

use std::fmt;

use bytes::{Buf, BufMut};
use siphasher::sip::SipHasher24;

use crate::{
    id::{ClusterId, FileId},
    nfs4::Status,
};

pub const HANDLE_BYTES: usize = 32;
const SIGNED_BYTES: usize = 24;
const VERSION_WORD: u32 = 1 << 24;

/// The key that signs a cluster's handles.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HandleKey(pub [u8; 16]);

impl HandleKey {
    fn mac(&self, signed: &[u8]) -> u64 {
        SipHasher24::new_with_key(&self.0).hash(signed)
    }
}

impl fmt::Debug for HandleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HandleKey(..)")
    }
}

/// What a file handle says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle {
    pub cluster: ClusterId,
    pub export: u32,
    pub file: FileId,
}

impl Handle {
    pub fn sign(&self, key: &HandleKey) -> [u8; HANDLE_BYTES] {
        let mut bytes = [0; HANDLE_BYTES];
        let (signed, mac) = bytes.split_at_mut(SIGNED_BYTES);
        let mut out = &mut *signed;
        out.put_u32(VERSION_WORD);
        out.put_u32(self.export);
        out.put_u64(self.cluster.0);
        out.put_u64(self.file.0);
        mac.copy_from_slice(&key.mac(signed).to_be_bytes());
        bytes
    }

    /// Reads a handle without checking that it is genuine. Fails with `BADHANDLE`.
    pub fn parse(mut bytes: &[u8]) -> Result<Self, Status> {
        if bytes.len() != HANDLE_BYTES || bytes.get_u32() != VERSION_WORD {
            return Err(Status::BadHandle);
        }
        let export = bytes.get_u32();
        Ok(Self {
            export,
            cluster: ClusterId(bytes.get_u64()),
            file: FileId(bytes.get_u64()),
        })
    }

    /// Reads a handle. Another cluster's is `STALE`, and a forged one is `BADHANDLE`.
    pub fn verify(bytes: &[u8], cluster: ClusterId, key: &HandleKey) -> Result<Self, Status> {
        let handle = Self::parse(bytes)?;
        let (signed, mut mac) = bytes.split_at(SIGNED_BYTES);
        if handle.cluster != cluster {
            Err(Status::Stale)
        } else if mac.get_u64() != key.mac(signed) {
            Err(Status::BadHandle)
        } else {
            Ok(handle)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: HandleKey = HandleKey([7; 16]);
    const HANDLE: Handle = Handle {
        cluster: ClusterId(0xc1),
        export: 2,
        file: FileId(0xf1),
    };

    #[test]
    fn the_fields_lie_where_the_format_says() {
        let bytes = HANDLE.sign(&KEY);
        assert_eq!(
            &bytes[..24],
            b"\x01\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\xc1\0\0\0\0\0\0\0\xf1"
        );
        assert_eq!(Handle::verify(&bytes, HANDLE.cluster, &KEY), Ok(HANDLE));
    }

    #[test]
    fn no_bit_of_a_handle_can_be_changed() {
        for bit in 0..HANDLE_BYTES * 8 {
            let mut bytes = HANDLE.sign(&KEY);
            bytes[bit / 8] ^= 1 << (bit % 8);
            let expected = if (8..16).contains(&(bit / 8)) {
                Status::Stale
            } else {
                Status::BadHandle
            };
            assert_eq!(Handle::verify(&bytes, HANDLE.cluster, &KEY), Err(expected));
        }
        let forged = HANDLE.sign(&HandleKey([8; 16]));
        assert_eq!(
            Handle::verify(&forged, HANDLE.cluster, &KEY),
            Err(Status::BadHandle)
        );
        assert_eq!(Handle::parse(&forged[..31]), Err(Status::BadHandle));
    }
}
