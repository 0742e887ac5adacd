//! The framing of COMPOUND and CB_COMPOUND (RFC 5661, sections 16.2 and 19.2).
//!
//! A replier reads a [`Request`] and writes a [`Reply`] one operation at a time, so that a bad
//! operation fails at its own position. A requester uses [`encode_request`] and [`Response`].

use std::marker::PhantomData;

use bytes::Bytes;

use super::{
    Bitmap, CopyRequirements, LockDenied, NetAddr, OPAQUE_BYTES_MAX, Op, OpBody, OpCode, Res,
    Status, attr,
};
use crate::{
    session::OPERATIONS_MAX,
    xdr::{Decoder, Encoder, Error, Form, Mark, Max, Xdr},
};

/// A COMPOUND, or with `CbOp` a CB_COMPOUND, as an iterator over its operations.
///
/// An operation that cannot be decoded comes as its code and status, and is the last item.
#[derive(Clone, Debug)]
pub struct Request<O = Op> {
    pub tag: Bytes,
    pub minor_version: u32,
    /// How many operations the request claims to have.
    pub count: u32,
    position: u32,
    input: Decoder,
    operation: PhantomData<O>,
}

impl<O: OpBody> Request<O> {
    pub fn decode(body: Bytes) -> Result<Self, Error> {
        let mut input = Decoder::new(body);
        let tag = Max::<OPAQUE_BYTES_MAX>::decode(&mut input)?;
        let minor_version = input.get()?;
        if O::CALLBACK {
            let _callback_ident: u32 = input.get()?;
        }
        let count = input.get()?;
        Ok(Self {
            tag,
            minor_version,
            count,
            position: 0,
            input,
            operation: PhantomData,
        })
    }

    /// How many operations have been taken.
    pub fn position(&self) -> u32 {
        self.position
    }

    /// The next operation's code: `Illegal` if this minor version has none such.
    pub fn peek(&self) -> Option<O::Code> {
        (self.position < self.count).then(|| self.known_code().unwrap_or(O::ILLEGAL))
    }

    fn known_code(&self) -> Option<O::Code> {
        let last = *O::LAST_CODES.get(self.minor_version as usize)?;
        self.input
            .peek()
            .ok()
            .filter(|&code| code <= last)
            .and_then(O::from_code)
    }
}

/// How much the operations of a COMPOUND that have long results may add to its reply.
pub fn reply_bytes(body: Bytes) -> usize {
    /// An extended attribute, a list of their names, or an ACL.
    const VALUE_BYTES: u32 = 64 << 10;
    const LINK_BYTES: u32 = 4 << 10;
    const ACLS: Bitmap = Bitmap::of(&[attr::ACL, attr::DACL]);
    let bytes = |op| match op {
        Op::Read(args) | Op::ReadPlus(args) => args.count,
        Op::ReadDir(args) => args.max_count,
        Op::GetXattr(_) | Op::ListXattrs(_) => VALUE_BYTES,
        Op::GetAttr(wanted) if wanted.intersects(ACLS) => VALUE_BYTES,
        Op::ReadLink => LINK_BYTES,
        _ => 0,
    };
    let ops = Request::<Op>::decode(body).into_iter().flatten();
    let sizes = ops.take(OPERATIONS_MAX as usize).flatten().map(bytes);
    sizes.fold(0, u32::saturating_add) as usize
}

impl<O: OpBody> Iterator for Request<O> {
    type Item = Result<O, (O::Code, Status)>;

    fn next(&mut self) -> Option<Self::Item> {
        let code = self.peek()?;
        let op = match self.input.get::<u32>() {
            Err(_) => Err(Status::BadXdr),
            Ok(_) if code == O::ILLEGAL => Err(Status::OpIllegal),
            Ok(_) => O::decode_body(code, &mut self.input).map_err(Status::from),
        };
        self.position = if op.is_ok() {
            self.position + 1
        } else {
            self.count
        };
        Some(op.map_err(|status| (code, status)))
    }
}

/// The arguments of COMPOUND, or of CB_COMPOUND, with an empty tag.
pub fn encode_request<'a, O: OpBody + 'a>(
    minor_version: u32,
    ops: impl IntoIterator<Item = &'a O>,
) -> Encoder {
    let mut out = Encoder::new();
    out.put(&Bytes::new()).put(&minor_version);
    if O::CALLBACK {
        out.put(&0u32);
    }
    let (count_mark, mut count) = (out.mark(), 0);
    out.put(&count);
    for op in ops {
        op.encode_body(out.put(&op.code()));
        count += 1;
    }
    out.patch(count_mark, count);
    out
}

/// Why an operation failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub status: Status,
    /// Where the protocol wants a detail and there is none, an empty one is sent.
    pub detail: Option<Box<Detail>>,
}

/// What a few failures carry after their status.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Detail {
    /// LOCK or LOCKT, with `DENIED`.
    Denied(LockDenied),
    /// SETATTR, with any status.
    AttrsSet(Bitmap),
    /// GETDEVICEINFO, with `TOOSMALL`.
    MinCount(u32),
    /// LAYOUTGET, with `LAYOUTTRYLATER`.
    WillSignal(bool),
    /// COPY, with `OFFLOAD_NO_REQS`.
    Requirements(CopyRequirements),
    /// SETCLIENTID, with `CLID_INUSE`.
    ClientUsing(NetAddr),
}

impl Failure {
    pub fn with(status: Status, detail: Detail) -> Self {
        Self {
            status,
            detail: Some(Box::new(detail)),
        }
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self {
            status,
            detail: None,
        }
    }
}

impl From<LockDenied> for Failure {
    fn from(denied: LockDenied) -> Self {
        Self::with(Status::Denied, Detail::Denied(denied))
    }
}

impl Detail {
    /// An empty detail of the kind that this failure carries, if it carries one.
    fn empty<R: OpBody>(code: R::Code, status: Status) -> Option<Self> {
        Some(
            match (
                OpCode::from_code(code.into()).filter(|_| !R::CALLBACK)?,
                status,
            ) {
                (OpCode::Lock | OpCode::LockT, Status::Denied) => {
                    Self::Denied(LockDenied::default())
                }
                (OpCode::SetAttr, _) => Self::AttrsSet(Bitmap::EMPTY),
                (OpCode::GetDeviceInfo, Status::TooSmall) => Self::MinCount(0),
                (OpCode::LayoutGet, Status::LayoutTryLater) => Self::WillSignal(false),
                (OpCode::Copy, Status::OffloadNoReqs) => Self::Requirements(Default::default()),
                (OpCode::SetClientId, Status::ClidInUse) => Self::ClientUsing(NetAddr::default()),
                _ => return None,
            },
        )
    }

    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Denied(value) => value.encode(out),
            Self::AttrsSet(value) => value.encode(out),
            Self::MinCount(value) => value.encode(out),
            Self::WillSignal(value) => value.encode(out),
            Self::Requirements(value) => value.encode(out),
            Self::ClientUsing(value) => value.encode(out),
        }
    }

    /// Decodes a detail of the same kind as this one.
    fn decode_like(&self, input: &mut Decoder) -> Result<Self, Error> {
        Ok(match self {
            Self::Denied(_) => Self::Denied(input.get()?),
            Self::AttrsSet(_) => Self::AttrsSet(input.get()?),
            Self::MinCount(_) => Self::MinCount(input.get()?),
            Self::WillSignal(_) => Self::WillSignal(input.get()?),
            Self::Requirements(_) => Self::Requirements(input.get()?),
            Self::ClientUsing(_) => Self::ClientUsing(input.get()?),
        })
    }
}

/// The result of a COMPOUND, or with `CbRes` of a CB_COMPOUND, being written.
/// It is a whole message after every call.
#[derive(Clone, Debug)]
pub struct Reply<R: OpBody = Res> {
    out: Encoder,
    status: Status,
    status_mark: Mark,
    count: u32,
    count_mark: Mark,
    /// The start of the last result, if it may still be taken back.
    last: Option<Mark>,
    subject: Option<R::Code>,
    newest: Option<R::Code>,
}

impl<R: OpBody> Reply<R> {
    pub fn new(tag: &[u8]) -> Self {
        let mut out = Encoder::new();
        let status_mark = out.mark();
        out.put(&Status::Ok).opaque(tag);
        let count_mark = out.mark();
        out.put(&0u32);
        let (status, count, last) = (Status::Ok, 0, None);
        Self {
            out,
            status,
            status_mark,
            count,
            count_mark,
            last,
            subject: None,
            newest: None,
        }
    }

    /// Goes on from what [`Self::to_bytes`] gave.
    pub fn resume(bytes: Bytes) -> Result<Self, Error> {
        let mut input = Decoder::new(bytes);
        let status = input.get()?;
        let mut reply = Self::new(&input.payload()?);
        reply.set_status(status);
        reply.set_count(input.get()?);
        reply.out.raw(input.unread());
        Ok(reply)
    }

    /// Adds a success.
    pub fn push(&mut self, result: &R) {
        self.push_with(result.code(), |out| result.encode_body(out));
    }

    /// Adds a success whose body `fill` writes.
    pub fn push_with<T>(&mut self, code: R::Code, fill: impl FnOnce(&mut Encoder) -> T) -> T {
        self.begin(code, Status::Ok);
        fill(&mut self.out)
    }

    /// Adds a failure, which must be the last result.
    pub fn fail(&mut self, code: R::Code, failure: impl Into<Failure>) {
        let Failure { status, detail } = failure.into();
        self.begin(code, status);
        self.set_status(status);
        if let Some(empty) = Detail::empty::<R>(code, status) {
            let fits = |detail: &&Detail| {
                std::mem::discriminant(*detail) == std::mem::discriminant(&empty)
            };
            detail
                .as_deref()
                .filter(fits)
                .unwrap_or(&empty)
                .encode(&mut self.out);
        }
    }

    /// Takes back the result that was just added, as when it made the reply too big.
    pub fn pop(&mut self) {
        if let Some(mark) = self.last.take() {
            self.out.rewind(mark);
            self.set_count(self.count - 1);
            self.set_status(Status::Ok);
        }
    }

    /// Sets the overall status with no result, as for `MINOR_VERS_MISMATCH`.
    pub fn set_status(&mut self, status: Status) {
        self.status = status;
        self.out.patch(self.status_mark, status.into());
    }

    pub fn status(&self) -> Status {
        self.status
    }

    /// The operation that the request was sent for, as opposed to those that come along with it.
    /// Results from before [`Self::resume`] do not count.
    pub fn subject(&self) -> Option<R::Code> {
        self.subject
    }

    /// The operation that was added last.
    pub fn newest(&self) -> Option<R::Code> {
        self.newest
    }

    /// How many results there are.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The bytes so far, less the RPC header.
    pub fn size(&self) -> usize {
        self.out.len()
    }

    /// A copy to cache or store. This reads any file data in the reply.
    pub fn to_bytes(&self) -> Bytes {
        self.out.to_vec().into()
    }

    pub fn finish(self) -> Encoder {
        self.out
    }

    fn begin(&mut self, code: R::Code, status: Status) {
        if self.subject.is_none_or(|it| weight(code) > weight(it)) {
            self.subject = Some(code);
        }
        self.newest = Some(code);
        self.last = Some(self.out.mark());
        self.out.put(&code).put(&status);
        self.set_count(self.count + 1);
    }

    fn set_count(&mut self, count: u32) {
        self.count = count;
        self.out.patch(self.count_mark, count);
    }
}

/// How likely an operation is to be the reason for its COMPOUND.
fn weight(code: impl Into<u32>) -> u8 {
    use OpCode::*;
    match OpCode::from_code(code.into()) {
        Some(Sequence) => 0,
        Some(PutFh | PutRootFh | PutPubFh | GetFh | SaveFh | RestoreFh) => 1,
        Some(GetAttr | Verify | NVerify) => 2,
        Some(Access | SetAttr | LayoutReturn) => 3,
        _ => 4,
    }
}

/// The decoded result of a COMPOUND, or with `CbRes` of a CB_COMPOUND.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response<R: OpBody = Res> {
    pub status: Status,
    pub tag: Bytes,
    /// The operations that succeeded.
    pub results: Vec<R>,
    /// The one that failed after them.
    pub failed: Option<R::Code>,
    pub detail: Option<Detail>,
}

impl<R: OpBody> Response<R> {
    pub fn decode(body: Bytes) -> Result<Self, Error> {
        let mut input = Decoder::new(body);
        let (status, tag) = (input.get()?, input.get()?);
        let mut response = Self {
            status,
            tag,
            results: Vec::new(),
            failed: None,
            detail: None,
        };
        for _ in 0..input.get::<u32>()? {
            let (code, status) = (input.get()?, input.get()?);
            if status != Status::Ok {
                let empty = Detail::empty::<R>(code, status);
                response.detail = empty
                    .map(|empty| empty.decode_like(&mut input))
                    .transpose()?;
                (response.failed, response.status) = (Some(code), status);
                break;
            }
            response.results.push(R::decode_body(code, &mut input)?);
        }
        Ok(response)
    }

    /// The response, if every operation succeeded.
    pub fn ok(self) -> Result<Self, Status> {
        match self.status {
            Status::Ok => Ok(self),
            status => Err(status),
        }
    }

    pub(super) fn find<T>(&self, pick: impl Fn(&R) -> Option<&T>) -> Result<&T, Status> {
        self.results.iter().find_map(pick).ok_or(match self.status {
            Status::Ok => Status::BadXdr,
            status => status,
        })
    }
}
