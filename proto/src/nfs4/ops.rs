//! The two tables of operations: each one's code, arguments and result on success.

use bytes::Bytes;

use super::*;
use crate::xdr::{Decoder, Encoder, Error, Xdr, ignoring, xdr_enum};

/// An operation's arguments, or its result on success: what follows the code, or the status.
pub trait OpBody: Sized {
    type Code: Copy + std::fmt::Debug + Eq + Into<u32> + Xdr;
    /// The code for an operation that does not exist.
    const ILLEGAL: Self::Code;
    /// Whether this belongs in CB_COMPOUND.
    const CALLBACK: bool;
    /// The highest code of each minor version.
    const LAST_CODES: [u32; 3];

    fn from_code(code: u32) -> Option<Self::Code>;
    fn code(&self) -> Self::Code;
    fn encode_body(&self, out: &mut Encoder);
    fn decode_body(code: Self::Code, input: &mut Decoder) -> Result<Self, Error>;
}

macro_rules! bodies {
    ($name:ident, $codes:ident, $callback:literal, $last:expr; $($variant:ident $(($type:ty))?,)+) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name {
            $($variant $(($type))?,)+
        }

        impl OpBody for $name {
            type Code = $codes;
            const ILLEGAL: $codes = $codes::Illegal;
            const CALLBACK: bool = $callback;
            const LAST_CODES: [u32; 3] = $last;

            fn from_code(code: u32) -> Option<$codes> {
                $codes::from_code(code)
            }

            fn code(&self) -> $codes {
                match self {
                    $(Self::$variant { .. } => $codes::$variant,)+
                }
            }

            fn encode_body(&self, out: &mut Encoder) {
                match self {
                    $(Self::$variant $((ignoring!($type; value)))? => {
                        $(<$type as Xdr>::encode(value, out);)?
                    })+
                }
            }

            fn decode_body(code: $codes, input: &mut Decoder) -> Result<Self, Error> {
                Ok(match code {
                    $($codes::$variant => Self::$variant $((input.get::<$type>()?))?,)+
                })
            }
        }
    };
}

/// A row is `CODE Name(Arguments) => getter(Result);`, less the parts that it does not have.
macro_rules! operations {
    ($args:ident, $results:ident, $codes:ident, callback: $callback:literal, last: $last:expr;
     $($code:literal $variant:ident $(($arg:ty))? $(=> $getter:ident($result:ty))?;)+) => {
        xdr_enum! { enum $codes { $($variant = $code),+ } }
        bodies! { $args, $codes, $callback, $last; $($variant $(($arg))?,)+ }
        bodies! { $results, $codes, $callback, $last; $($variant $(($result))?,)+ }

        /// Each of these gives the first result of its kind, or else the status of the COMPOUND.
        impl Response<$results> {
            $($(pub fn $getter(&self) -> Result<&$result, Status> {
                self.find(|result| match result {
                    $results::$variant(value) => Some(value),
                    _ => None,
                })
            })?)+
        }
    };
}

operations! {
    Op, Res, OpCode, callback: false, last: [39, 58, 75];
    3 Access(u32) => access(AccessRes);
    4 Close(CloseArgs) => close(Stateid);
    5 Commit(CommitArgs) => commit(Verifier);
    6 Create(CreateArgs) => create(CreateRes);
    7 DelegPurge(u64);
    8 DelegReturn(Stateid);
    9 GetAttr(Bitmap) => get_attr(Fattr);
    10 GetFh => get_fh(Fh);
    11 Link(Bytes) => link(ChangeInfo);
    12 Lock(LockArgs) => lock(Stateid);
    13 LockT(LockTArgs);
    14 LockU(LockUArgs) => lock_u(Stateid);
    15 Lookup(Bytes);
    16 LookupP;
    17 NVerify(Fattr);
    18 Open(OpenArgs) => open(OpenRes);
    19 OpenAttr(bool);
    20 OpenConfirm(OpenConfirmArgs) => open_confirm(Stateid);
    21 OpenDowngrade(OpenDowngradeArgs) => open_downgrade(Stateid);
    22 PutFh(Fh);
    23 PutPubFh;
    24 PutRootFh;
    25 Read(ReadArgs) => read(ReadRes);
    26 ReadDir(ReadDirArgs) => read_dir(ReadDirRes);
    27 ReadLink => read_link(Bytes);
    28 Remove(Bytes) => remove(ChangeInfo);
    29 Rename(RenameArgs) => rename(RenameRes);
    30 Renew(u64);
    31 RestoreFh;
    32 SaveFh;
    33 SecInfo(Bytes) => sec_info(Vec<SecInfo>);
    34 SetAttr(SetAttrArgs) => set_attr(Bitmap);
    35 SetClientId(SetClientIdArgs) => set_client_id(ClientConfirm);
    36 SetClientIdConfirm(ClientConfirm);
    37 Verify(Fattr);
    38 Write(WriteArgs) => write(WriteRes);
    39 ReleaseLockOwner(StateOwner);
    40 BackchannelCtl(BackchannelCtlArgs);
    41 BindConnToSession(BindConnArgs) => bind_conn_to_session(BindConnRes);
    42 ExchangeId(ExchangeIdArgs) => exchange_id(ExchangeIdRes);
    43 CreateSession(CreateSessionArgs) => create_session(CreateSessionRes);
    44 DestroySession(SessionId);
    45 FreeStateid(Stateid);
    46 GetDirDelegation(GetDirDelegationArgs) => get_dir_delegation(GetDirDelegationRes);
    47 GetDeviceInfo(GetDeviceInfoArgs) => get_device_info(GetDeviceInfoRes);
    48 GetDeviceList(GetDeviceListArgs) => get_device_list(GetDeviceListRes);
    49 LayoutCommit(LayoutCommitArgs) => layout_commit(Option<u64>);
    50 LayoutGet(LayoutGetArgs) => layout_get(LayoutGetRes);
    51 LayoutReturn(LayoutReturnArgs) => layout_return(Option<Stateid>);
    52 SecInfoNoName(u32) => sec_info_no_name(Vec<SecInfo>);
    53 Sequence(SequenceArgs) => sequence(SequenceRes);
    54 SetSsv(SetSsvArgs) => set_ssv(Bytes);
    55 TestStateid(Vec<Stateid>) => test_stateid(Vec<Status>);
    56 WantDelegation(WantDelegationArgs) => want_delegation(Delegation);
    57 DestroyClientId(u64);
    58 ReclaimComplete(bool);
    59 Allocate(RangeArgs);
    60 Copy(CopyArgs) => copy(CopyRes);
    61 CopyNotify(CopyNotifyArgs) => copy_notify(CopyNotifyRes);
    62 Deallocate(RangeArgs);
    63 IoAdvise(IoAdviseArgs) => io_advise(Bitmap);
    64 LayoutError(LayoutErrorArgs);
    65 LayoutStats(LayoutStatsArgs);
    66 OffloadCancel(Stateid);
    67 OffloadStatus(Stateid) => offload_status(OffloadStatusRes);
    68 ReadPlus(ReadArgs) => read_plus(ReadPlusRes);
    69 Seek(SeekArgs) => seek(SeekRes);
    70 WriteSame(WriteSameArgs) => write_same(WriteResponse);
    71 Clone(CopyRange);
    72 GetXattr(Bytes) => get_xattr(Bytes);
    73 SetXattr(SetXattrArgs) => set_xattr(ChangeInfo);
    74 ListXattrs(ListXattrsArgs) => list_xattrs(ListXattrsRes);
    75 RemoveXattr(Bytes) => remove_xattr(ChangeInfo);
    10044 Illegal;
}

operations! {
    CbOp, CbRes, CbOpCode, callback: true, last: [4, 14, 15];
    3 GetAttr(CbGetAttrArgs) => get_attr(Fattr);
    4 Recall(CbRecallArgs);
    5 LayoutRecall(CbLayoutRecallArgs);
    6 Notify(CbNotifyArgs);
    7 PushDeleg(CbPushDelegArgs);
    8 RecallAny(CbRecallAnyArgs);
    9 RecallableObjAvail(CbRecallAnyArgs);
    10 RecallSlot(u32);
    11 Sequence(CbSequenceArgs) => sequence(CbSequenceRes);
    12 WantsCancelled(CbWantsCancelledArgs);
    13 NotifyLock(CbNotifyLockArgs);
    14 NotifyDeviceId(Vec<DeviceNotice>);
    15 Offload(CbOffloadArgs);
    10044 Illegal;
}

impl OpCode {
    /// Whether NFSv4.1 withdrew the operation, so that it gets `NOTSUPP` (RFC 5661, section 17).
    pub fn is_v40_only(self) -> bool {
        use OpCode::*;
        matches!(
            self,
            OpenConfirm | Renew | SetClientId | SetClientIdConfirm | ReleaseLockOwner
        )
    }

    /// Whether it may be a COMPOUND's only operation, with no SEQUENCE (section 18.46.3).
    pub fn is_sessionless(self) -> bool {
        use OpCode::*;
        matches!(
            self,
            BindConnToSession | ExchangeId | CreateSession | DestroySession | DestroyClientId
        )
    }
}
