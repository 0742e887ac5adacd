//! A builder for the operations of a COMPOUND.

use bytes::Bytes;
use weft_proto::nfs4::*;

/// The most that a layout or a device's address may take in a reply.
const LAYOUT_BYTES_MAX: u32 = 32 << 10;

/// Operations in order. A [`Session`](crate::Session) puts SEQUENCE before them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Compound(Vec<Op>);

pub(crate) fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

/// From NFSv4.1 on, the session says which client an owner belongs to.
pub(crate) fn state_owner(name: impl AsRef<[u8]>) -> StateOwner {
    StateOwner {
        client: 0,
        owner: bytes(name),
    }
}

impl Compound {
    pub fn new() -> Self {
        Self(Vec::with_capacity(4))
    }

    pub fn root() -> Self {
        Self::new().op(Op::PutRootFh)
    }

    pub fn at(fh: &Fh) -> Self {
        Self::new().put_fh(fh)
    }

    pub fn op(mut self, op: Op) -> Self {
        self.0.push(op);
        self
    }

    pub fn put_fh(self, fh: &Fh) -> Self {
        self.op(Op::PutFh(fh.clone()))
    }

    pub fn get_fh(self) -> Self {
        self.op(Op::GetFh)
    }

    pub fn save_fh(self) -> Self {
        self.op(Op::SaveFh)
    }

    pub fn lookup(self, name: impl AsRef<[u8]>) -> Self {
        self.op(Op::Lookup(bytes(name)))
    }

    pub fn get_attr(self, numbers: &[u32]) -> Self {
        self.op(Op::GetAttr(Bitmap::of(numbers)))
    }

    pub fn set_attr(self, stateid: Stateid, attrs: &Attrs) -> Self {
        self.op(Op::SetAttr(SetAttrArgs {
            stateid,
            attrs: attrs.encode(),
        }))
    }

    /// CREATE, which makes anything but a regular file.
    pub fn create(self, name: impl AsRef<[u8]>, kind: CreateKind, mode: u32) -> Self {
        let attrs = Attrs {
            mode: Some(mode),
            ..Attrs::default()
        }
        .encode();
        self.op(Op::Create(CreateArgs {
            kind,
            name: bytes(name),
            attrs,
        }))
    }

    pub fn remove(self, name: impl AsRef<[u8]>) -> Self {
        self.op(Op::Remove(bytes(name)))
    }

    /// Renames from the saved directory to the current one.
    pub fn rename(self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Self {
        self.op(Op::Rename(RenameArgs {
            from: bytes(from),
            to: bytes(to),
        }))
    }

    /// Opens `name`, making it with mode 0666 if need be, and asks for no delegation.
    pub fn open(self, owner: impl AsRef<[u8]>, name: impl AsRef<[u8]>, access: u32) -> Self {
        let create = CreateHow::Unchecked(
            Attrs {
                mode: Some(0o666),
                ..Attrs::default()
            }
            .encode(),
        );
        self.open_with(
            owner,
            access | share::WANT_NO_DELEG,
            Some(create),
            Claim::Null(bytes(name)),
        )
    }

    pub fn open_with(
        self,
        owner: impl AsRef<[u8]>,
        share_access: u32,
        create: Option<CreateHow>,
        claim: Claim,
    ) -> Self {
        let (owner, share_deny) = (state_owner(owner), share::NONE);
        self.op(Op::Open(OpenArgs {
            seqid: 0,
            share_access,
            share_deny,
            owner,
            create,
            claim,
        }))
    }

    pub fn close(self, stateid: Stateid) -> Self {
        self.op(Op::Close(CloseArgs { seqid: 0, stateid }))
    }

    pub fn read(self, stateid: Stateid, offset: u64, count: u32) -> Self {
        self.op(Op::Read(ReadArgs {
            stateid,
            offset,
            count,
        }))
    }

    pub fn write(
        self,
        stateid: Stateid,
        offset: u64,
        stable: Stable,
        data: impl Into<Bytes>,
    ) -> Self {
        self.op(Op::Write(WriteArgs {
            stateid,
            offset,
            stable,
            data: data.into(),
        }))
    }

    /// Commits the whole file.
    pub fn commit(self) -> Self {
        self.op(Op::Commit(CommitArgs {
            offset: 0,
            count: 0,
        }))
    }

    /// Asks for a file layout of the whole file.
    pub fn layout_get(self, stateid: Stateid, iomode: u32) -> Self {
        self.op(Op::LayoutGet(LayoutGetArgs {
            signal_available: false,
            layout_type: LAYOUT_FILES,
            iomode,
            offset: 0,
            length: u64::MAX,
            min_length: 1,
            stateid,
            max_count: LAYOUT_BYTES_MAX / 8,
        }))
    }

    /// Says that the file has been written up to `end`.
    pub fn layout_commit(self, stateid: Stateid, end: u64) -> Self {
        self.op(Op::LayoutCommit(LayoutCommitArgs {
            offset: 0,
            length: end,
            reclaim: false,
            stateid,
            last_write_offset: end.checked_sub(1),
            time_modify: None,
            update: LayoutBody {
                layout_type: LAYOUT_FILES,
                body: Bytes::new(),
            },
        }))
    }

    /// Returns every layout of the file.
    pub fn layout_return(self, stateid: Stateid) -> Self {
        let scope = ReturnScope::File {
            offset: 0,
            length: u64::MAX,
            stateid,
            body: Bytes::new(),
        };
        let (layout_type, iomode) = (LAYOUT_FILES, iomode::ANY);
        self.op(Op::LayoutReturn(LayoutReturnArgs {
            reclaim: false,
            layout_type,
            iomode,
            scope,
        }))
    }

    /// Asks for a device's address, and to be told when it changes or goes.
    pub fn get_device_info(self, device: DeviceId) -> Self {
        self.op(Op::GetDeviceInfo(GetDeviceInfoArgs {
            device,
            layout_type: LAYOUT_FILES,
            max_count: LAYOUT_BYTES_MAX,
            notify: Bitmap::of(&[notify_device::CHANGE, notify_device::DELETE]),
        }))
    }
}

impl AsRef<[Op]> for Compound {
    fn as_ref(&self) -> &[Op] {
        &self.0
    }
}
