//! Client ids and sessions (RFC 5661, sections 18.33 to 18.37 and 18.46).

use bytes::Bytes;

use super::{Bitmap, NetAddr, OPAQUE_BYTES_MAX, SessionId, Time, Verifier};
use crate::{
    rpc::AuthSys,
    xdr::{Max, xdr_enum, xdr_struct, xdr_union},
};

/// The flags of EXCHANGE_ID.
pub mod exchange {
    pub const SUPP_MOVED_REFER: u32 = 0x1;
    pub const SUPP_MOVED_MIGR: u32 = 0x2;
    pub const SUPP_FENCE_OPS: u32 = 0x4;
    pub const BIND_PRINC_STATEID: u32 = 0x100;
    pub const USE_NON_PNFS: u32 = 0x1_0000;
    pub const USE_PNFS_MDS: u32 = 0x2_0000;
    pub const USE_PNFS_DS: u32 = 0x4_0000;
    pub const UPD_CONFIRMED_REC_A: u32 = 0x4000_0000;
    pub const CONFIRMED_R: u32 = 0x8000_0000;

    /// Whether a client may set these. `SUPP_FENCE_OPS` is new in RFC 7862, section 14.1.
    pub fn may_ask(flags: u32, minor_version: u32) -> bool {
        let moved = SUPP_MOVED_REFER | SUPP_MOVED_MIGR;
        let roles = USE_NON_PNFS | USE_PNFS_MDS | USE_PNFS_DS;
        let fence = if minor_version >= 2 {
            SUPP_FENCE_OPS
        } else {
            0
        };
        flags & !(moved | roles | fence | BIND_PRINC_STATEID | UPD_CONFIRMED_REC_A) == 0
    }
}

/// The flags of CREATE_SESSION.
pub mod session_flag {
    pub const PERSIST: u32 = 0x1;
    pub const CONN_BACK_CHAN: u32 = 0x2;
    pub const CONN_RDMA: u32 = 0x4;
    /// All that a client may set. Any other gets `INVAL`.
    pub const ARGUMENT_MASK: u32 = 0x7;
}

/// The bits of [`SequenceRes::flags`].
pub mod sequence_status {
    pub const CB_PATH_DOWN: u32 = 0x1;
    pub const CB_GSS_CONTEXTS_EXPIRING: u32 = 0x2;
    pub const CB_GSS_CONTEXTS_EXPIRED: u32 = 0x4;
    pub const EXPIRED_ALL_STATE_REVOKED: u32 = 0x8;
    pub const EXPIRED_SOME_STATE_REVOKED: u32 = 0x10;
    pub const ADMIN_STATE_REVOKED: u32 = 0x20;
    pub const RECALLABLE_STATE_REVOKED: u32 = 0x40;
    pub const LEASE_MOVED: u32 = 0x80;
    pub const RESTART_RECLAIM_NEEDED: u32 = 0x100;
    pub const CB_PATH_DOWN_SESSION: u32 = 0x200;
    pub const BACKCHANNEL_FAULT: u32 = 0x400;
    pub const DEVID_CHANGED: u32 = 0x800;
    pub const DEVID_DELETED: u32 = 0x1000;
}

xdr_enum! {
    /// The channels that a client asks a connection to carry.
    enum WantedDirection { Fore = 1, Back = 2, ForeOrBoth = 3, BackOrBoth = 7 }
    enum Direction { Fore = 1, Back = 2, Both = 3 }
}

xdr_union! {
    enum ProtectArgs { None = 0, MachineCredential(ProtectOps) = 1, Ssv(SsvArgs) = 2 }
    enum ProtectRes { None = 0, MachineCredential(ProtectOps) = 1, Ssv(SsvRes) = 2 }
    /// A credential that the server may use for callbacks.
    enum CallbackSecurity {
        None = 0,
        Sys(AuthSys) = 1,
        Gss { service: u32, server_handle: Bytes, client_handle: Bytes } = 6,
    }
}

xdr_struct! {
    struct ClientOwner { verifier: Verifier, id: Bytes as Max<OPAQUE_BYTES_MAX> }
    struct ServerOwner { minor: u64, major: Bytes as Max<OPAQUE_BYTES_MAX> }
    struct Implementation { domain: Bytes, name: Bytes, date: Time }
    struct ExchangeIdArgs {
        owner: ClientOwner,
        flags: u32,
        protect: ProtectArgs,
        implementation: Option<Implementation>,
    }
    struct ExchangeIdRes {
        client: u64,
        sequence: u32,
        flags: u32,
        protect: ProtectRes,
        owner: ServerOwner,
        scope: Bytes as Max<OPAQUE_BYTES_MAX>,
        implementation: Option<Implementation>,
    }

    struct ProtectOps { must_enforce: Bitmap, must_allow: Bitmap }
    struct SsvArgs {
        ops: ProtectOps,
        hashes: Vec<Bytes>,
        ciphers: Vec<Bytes>,
        window: u32,
        handle_count: u32,
    }
    struct SsvRes { ops: ProtectOps, hash: u32, cipher: u32, length: u32, window: u32, handles: Vec<Bytes> }
    struct SetSsvArgs { ssv: Bytes, digest: Bytes }

    /// A channel's limits. Sizes count the RPC header too.
    #[derive(Copy, Default)]
    struct ChannelAttrs {
        header_pad: u32,
        max_request: u32,
        max_response: u32,
        max_response_cached: u32,
        max_operations: u32,
        /// The number of slots.
        max_requests: u32,
        rdma_ird: Option<u32>,
    }
    struct CreateSessionArgs {
        client: u64,
        sequence: u32,
        flags: u32,
        fore: ChannelAttrs,
        back: ChannelAttrs,
        cb_program: u32,
        security: Vec<CallbackSecurity>,
    }
    #[derive(Copy)]
    struct CreateSessionRes {
        session: SessionId,
        sequence: u32,
        flags: u32,
        fore: ChannelAttrs,
        back: ChannelAttrs,
    }
    struct BackchannelCtlArgs { cb_program: u32, security: Vec<CallbackSecurity> }
    struct BindConnArgs { session: SessionId, direction: WantedDirection, rdma: bool }
    struct BindConnRes { session: SessionId, direction: Direction, rdma: bool }

    #[derive(Copy)]
    struct SequenceArgs {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        cache_this: bool,
    }
    #[derive(Copy)]
    struct SequenceRes {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        target_highest_slot: u32,
        flags: u32,
    }

    /// NFSv4.0 only.
    struct SetClientIdArgs { owner: ClientOwner, cb_program: u32, cb_address: NetAddr, cb_ident: u32 }
    /// The result of SETCLIENTID, and the arguments of SETCLIENTID_CONFIRM.
    struct ClientConfirm { client: u64, verifier: Verifier }
}
