//! The operations that a server sends to a client (RFC 5661, chapter 20).

use bytes::Bytes;

use super::{
    Bitmap, Delegation, DeviceId, Fh, Fsid, LAYOUT_FILES, SequenceArgs, SessionId, StateOwner,
    Stateid, Status, WriteResponse, notify_device,
};
use crate::xdr::{Decoder, Encoder, Error, Xdr, xdr_struct, xdr_union};

/// The members of [`CbRecallAnyArgs::types`].
pub mod recall_any {
    pub const READ_DELEGATION: u32 = 0;
    pub const WRITE_DELEGATION: u32 = 1;
    pub const DIR_DELEGATION: u32 = 2;
    pub const FILE_LAYOUT: u32 = 3;
}

xdr_union! {
    enum RecallScope {
        File { fh: Fh, offset: u64, length: u64, stateid: Stateid } = 1,
        Fsid(Fsid) = 2,
        All = 3,
    }
}

xdr_struct! {
    struct CbSequenceArgs { slot: SequenceArgs, referring: Vec<ReferringCalls> }
    struct ReferringCalls { session: SessionId, calls: Vec<ReferringCall> }
    #[derive(Copy)]
    struct ReferringCall { sequence: u32, slot: u32 }
    #[derive(Copy)]
    struct CbSequenceRes {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        target_highest_slot: u32,
    }

    struct CbGetAttrArgs { fh: Fh, attrs: Bitmap }
    struct CbRecallArgs { stateid: Stateid, truncate: bool, fh: Fh }
    struct CbLayoutRecallArgs { layout_type: u32, iomode: u32, changed: bool, scope: RecallScope }
    struct CbNotifyArgs { stateid: Stateid, fh: Fh, changes: Vec<Notification> }
    /// Values, still encoded, in the order of their numbers.
    struct Notification { mask: Bitmap, values: Bytes }
    struct CbPushDelegArgs { fh: Fh, delegation: Delegation }
    struct CbRecallAnyArgs { keep: u32, types: Bitmap }
    struct CbWantsCancelledArgs { contended: bool, resourced: bool }
    struct CbNotifyLockArgs { fh: Fh, owner: StateOwner }
    struct CbOffloadArgs { fh: Fh, stateid: Stateid, outcome: OffloadOutcome }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OffloadOutcome {
    Done(WriteResponse),
    Failed { status: Status, copied: u64 },
}

impl Xdr for OffloadOutcome {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Done(response) => out.put(&Status::Ok).put(response),
            Self::Failed { status, copied } => out.put(status).put(copied),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        Ok(match input.get()? {
            Status::Ok => Self::Done(input.get()?),
            status => Self::Failed {
                status,
                copied: input.get()?,
            },
        })
    }
}

/// One entry of CB_NOTIFY_DEVICEID, about a device of the file layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceNotice {
    Change { device: DeviceId, immediate: bool },
    Delete { device: DeviceId },
}

impl Xdr for DeviceNotice {
    fn encode(&self, out: &mut Encoder) {
        let (number, device, immediate) = match self {
            Self::Change { device, immediate } => (notify_device::CHANGE, device, Some(immediate)),
            Self::Delete { device } => (notify_device::DELETE, device, None),
        };
        out.put(&Bitmap::of(&[number])).nested(|out| {
            out.put(&LAYOUT_FILES).put(device);
            immediate
                .into_iter()
                .for_each(|immediate| immediate.encode(out));
        });
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        let Notification { mask, values } = input.get()?;
        let mut values = Decoder::new(values);
        let (_layout_type, device) = (values.get::<u32>()?, values.get()?);
        if mask.contains(notify_device::CHANGE) {
            Ok(Self::Change {
                device,
                immediate: values.get()?,
            })
        } else if mask.contains(notify_device::DELETE) {
            Ok(Self::Delete { device })
        } else {
            Err(Error::BadValue(mask.0 as u32))
        }
    }
}
