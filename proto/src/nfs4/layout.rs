//! Layouts and devices (RFC 5661, chapter 12), and the file layout's bodies (chapter 13).

use bytes::Bytes;

use super::{Bitmap, DeviceId, Fh, NetAddr, Stateid, Status, Time, Verifier};
use crate::xdr::{Error, Xdr, xdr_struct, xdr_union};

/// The layout type of chapter 13.
pub const LAYOUT_FILES: u32 = 1;

pub mod iomode {
    pub const READ: u32 = 1;
    pub const RW: u32 = 2;
    pub const ANY: u32 = 3;
}

/// The parts of [`FileLayout::util`].
pub mod layout_util {
    pub const DENSE: u32 = 0x1;
    pub const COMMIT_THRU_MDS: u32 = 0x2;
    pub const STRIPE_UNIT_MASK: u32 = 0xffff_ffc0;
}

/// The bits of [`FileLayoutHint::care`], apart from the flags of [`layout_util`].
pub mod layout_care {
    pub const STRIPE_UNIT: u32 = 0x40;
    pub const STRIPE_COUNT: u32 = 0x80;
}

/// The members of GETDEVICEINFO's notification bitmaps.
pub mod notify_device {
    pub const CHANGE: u32 = 1;
    pub const DELETE: u32 = 2;
}

xdr_union! {
    enum ReturnScope {
        File { offset: u64, length: u64, stateid: Stateid, body: Bytes } = 1,
        Fsid = 2,
        All = 3,
    }
}

xdr_struct! {
    /// A layout's content, a device's address, a hint or an update, in its layout type's form.
    struct LayoutBody { layout_type: u32, body: Bytes }
    struct Layout { offset: u64, length: u64, iomode: u32, content: LayoutBody }

    struct FileLayout {
        device: DeviceId,
        util: u32,
        first_stripe_index: u32,
        pattern_offset: u64,
        handles: Vec<Fh>,
    }
    struct FileDevice {
        /// For each stripe index, a position in `servers`.
        stripe_indices: Vec<u32>,
        /// Each data server's addresses.
        servers: Vec<Vec<NetAddr>>,
    }
    struct FileLayoutHint { care: u32, util: u32, stripe_count: u32 }

    struct LayoutGetArgs {
        signal_available: bool,
        layout_type: u32,
        iomode: u32,
        offset: u64,
        length: u64,
        min_length: u64,
        stateid: Stateid,
        max_count: u32,
    }
    struct LayoutGetRes { return_on_close: bool, stateid: Stateid, layouts: Vec<Layout> }
    struct LayoutCommitArgs {
        offset: u64,
        length: u64,
        reclaim: bool,
        stateid: Stateid,
        last_write_offset: Option<u64>,
        time_modify: Option<Time>,
        update: LayoutBody,
    }
    struct LayoutReturnArgs { reclaim: bool, layout_type: u32, iomode: u32, scope: ReturnScope }

    struct GetDeviceInfoArgs { device: DeviceId, layout_type: u32, max_count: u32, notify: Bitmap }
    struct GetDeviceInfoRes { address: LayoutBody, notify: Bitmap }
    struct GetDeviceListArgs { layout_type: u32, max_devices: u32, cookie: u64, verifier: Verifier }
    struct GetDeviceListRes { cookie: u64, verifier: Verifier, devices: Vec<DeviceId>, eof: bool }

    struct LayoutErrorArgs { offset: u64, length: u64, stateid: Stateid, errors: Vec<DeviceError> }
    struct DeviceError { device: DeviceId, status: Status, op: u32 }
    struct LayoutStatsArgs {
        offset: u64,
        length: u64,
        stateid: Stateid,
        read: IoInfo,
        write: IoInfo,
        device: DeviceId,
        update: LayoutBody,
    }
    struct IoInfo { count: u64, bytes: u64 }
}

impl LayoutBody {
    /// Wraps a [`FileLayout`], [`FileDevice`] or [`FileLayoutHint`].
    pub fn files(value: &impl Xdr) -> Self {
        Self {
            layout_type: LAYOUT_FILES,
            body: value.to_bytes(),
        }
    }

    /// The reverse of [`Self::files`].
    pub fn decode_files<T: Xdr>(&self) -> Result<T, Error> {
        match self.layout_type {
            LAYOUT_FILES => T::from_bytes(self.body.clone()),
            other => Err(Error::BadValue(other)),
        }
    }
}
