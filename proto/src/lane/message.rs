//! What calls and replies on a lane look like, and how they are signed.

use std::hash::Hasher;

use bytes::Bytes;
use siphasher::sip::SipHasher24;

use crate::xdr::{Decoder, Encoder, Payload, xdr_struct, xdr_union};

/// Bounds what a stranger can have a server hash. The facts of a file take up to 10 KiB.
const HEAD_BYTES_MAX: usize = 16 << 10;

xdr_union! {
    /// A call names its procedure, and a reply its gRPC status code.
    #[derive(Copy)]
    enum Kind { Call(u32) = 0, Reply(u32) = 1 }
}

xdr_struct! {
    /// `head` is a message of `files.proto` without its file data, or the text of a failure.
    struct Envelope { kind: Kind, serial: u64, head: Bytes, signature: u64, data: Bytes as Payload }
}

impl Envelope {
    pub(super) fn of(message: Bytes) -> Option<Self> {
        let envelope = Decoder::new(message).get().ok();
        envelope.filter(|it: &Self| it.head.len() <= HEAD_BYTES_MAX)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Key(pub [u8; 16]);

impl Key {
    /// Encodes an [`Envelope`]. It never reads `data`, which may be a file mapping.
    pub(super) fn seal(self, kind: Kind, serial: u64, head: &[u8], data: &[Bytes]) -> Encoder {
        let signature = self.sign(kind, serial, head, data.iter().map(Bytes::len).sum());
        let mut out = Encoder::new();
        out.put(&kind).put(&serial).opaque(head);
        out.put(&signature).payload_parts(data.iter().cloned());
        out
    }

    pub(super) fn signed(self, it: &Envelope) -> bool {
        it.signature == self.sign(it.kind, it.serial, &it.head, it.data.len())
    }

    fn sign(self, kind: Kind, serial: u64, head: &[u8], data_bytes: usize) -> u64 {
        let kind = match kind {
            Kind::Call(procedure) => u64::from(procedure),
            Kind::Reply(code) => 1 << 32 | u64::from(code),
        };
        let mut hasher = SipHasher24::new_with_key(&self.0);
        for word in [kind, serial, data_bytes as u64] {
            hasher.write(&word.to_be_bytes());
        }
        hasher.write(head);
        hasher.finish()
    }
}
