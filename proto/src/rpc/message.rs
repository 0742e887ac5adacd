//! The headers of calls and replies, and credentials (RFC 5531, sections 8 and 9).

use std::sync::Arc;

use bytes::Bytes;

use crate::xdr::{Decoder, Encoder, Error, Form, Max, Xdr, xdr_enum, xdr_struct};

pub(super) const CALL: u32 = 0;
pub(super) const REPLY: u32 = 1;
const RPC_VERSION: u32 = 2;
const AUTH_BYTES_MAX: usize = 400;
/// The bytes that precede a procedure's result.
pub const REPLY_HEADER_BYTES: usize = 24;

/// Kinds of credential.
pub mod flavor {
    pub const NONE: u32 = 0;
    pub const SYS: u32 = 1;
    pub const GSS: u32 = 6;
    pub const TLS: u32 = 7;
}

xdr_struct! {
    #[derive(Copy)]
    struct Procedure { program: u32, version: u32, number: u32 }

    #[derive(Default)]
    struct AuthSys {
        stamp: u32,
        machine: Bytes as Max<255>,
        uid: u32,
        gid: u32,
        groups: Vec<u32> as Max<16>,
    }
}

xdr_enum! {
    enum AuthError {
        BadCredential = 1, RejectedCredential = 2, BadVerifier = 3, RejectedVerifier = 4,
        TooWeak = 5, InvalidResponse = 6, Failed = 7, GssCredential = 13, GssContext = 14,
    }
}

/// Who a caller says it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credential {
    None,
    Sys(AuthSys),
    /// Only in incoming calls. In an outgoing one it is sent as no credential.
    Gss(Arc<Principal>),
}

/// A caller whom Kerberos vouches for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Principal {
    /// Such as `alice@EXAMPLE.COM`.
    pub name: String,
    /// The user that it maps to, with all its groups, which may be more than 16.
    pub user: AuthSys,
}

impl Credential {
    /// An AUTH_SYS credential with no other groups.
    pub fn sys(uid: u32, gid: u32) -> Self {
        Self::Sys(AuthSys {
            uid,
            gid,
            ..AuthSys::default()
        })
    }

    pub fn flavor(&self) -> u32 {
        match self {
            Self::None => flavor::NONE,
            Self::Sys(_) => flavor::SYS,
            Self::Gss(_) => flavor::GSS,
        }
    }

    pub fn user(&self) -> Option<&AuthSys> {
        match self {
            Self::None => None,
            Self::Sys(sys) => Some(sys),
            Self::Gss(principal) => Some(&principal.user),
        }
    }

    pub fn uid(&self) -> Option<u32> {
        self.user().map(|user| user.uid)
    }

    /// Who owns a client record made with this credential (RFC 5661, 2.4.3). It is stored.
    pub fn principal(&self) -> String {
        match self {
            Self::None => String::new(),
            Self::Sys(sys) => format!("sys:{}", sys.uid),
            Self::Gss(principal) => format!("krb5:{}", principal.name),
        }
    }
}

impl Xdr for Credential {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::None | Self::Gss(_) => out.put(&flavor::NONE).opaque(&[]),
            Self::Sys(sys) => out.put(&flavor::SYS).nested(|out| sys.encode(out)),
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        match opaque_auth(input)? {
            (flavor::NONE, _) => Ok(Self::None),
            (flavor::SYS, body) => Decoder::new(body).get().map(Self::Sys),
            (other, _) => Err(Error::BadValue(other)),
        }
    }
}

pub(super) fn opaque_auth(input: &mut Decoder) -> Result<(u32, Bytes), Error> {
    Ok((input.get()?, Max::<AUTH_BYTES_MAX>::decode(input)?))
}

/// What vouches for a reply.
pub(super) enum Verifier {
    None,
    StartTls,
    Gss(Bytes),
}

/// Why a procedure was not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the RPC program is not served there")]
    ProgramUnavailable,
    #[error("only versions {low} to {high} of the RPC program are served there")]
    ProgramMismatch { low: u32, high: u32 },
    #[error("the procedure is not served there")]
    ProcedureUnavailable,
    #[error("the arguments could not be decoded")]
    GarbageArguments,
    #[error("the server failed")]
    SystemError,
    #[error("the RPC version is not spoken there")]
    RpcMismatch,
    #[error("this host or user is not admitted ({0:?})")]
    Auth(AuthError),
}

/// Writes what follows a call's xid, up to its arguments.
pub(super) fn encode_call(out: &mut Encoder, procedure: Procedure, credential: &Credential) {
    out.put(&CALL)
        .put(&RPC_VERSION)
        .put(&procedure)
        .put(credential)
        .put(&Credential::None);
}

/// Like [`encode_call`], with an empty credential of any flavor.
pub(super) fn encode_bare_call(out: &mut Encoder, procedure: Procedure, flavor: u32) {
    out.put(&CALL).put(&RPC_VERSION).put(&procedure);
    out.put(&flavor).opaque(&[]);
    out.put(&Credential::None);
}

/// Reads what follows a call's xid and direction, up to its credential.
pub(super) fn decode_procedure(input: &mut Decoder) -> Result<Procedure, Refusal> {
    if input.get() != Ok(RPC_VERSION) {
        return Err(Refusal::RpcMismatch);
    }
    input.get().map_err(|_| Refusal::GarbageArguments)
}

/// Reads a credential of AUTH_NONE or AUTH_SYS, and its verifier.
pub(super) fn decode_credential(input: &mut Decoder) -> Result<Credential, Refusal> {
    let credential = input
        .get()
        .map_err(|_| Refusal::Auth(AuthError::BadCredential))?;
    opaque_auth(input).map_err(|_| Refusal::Auth(AuthError::BadVerifier))?;
    Ok(credential)
}

/// Writes what follows a reply's xid.
pub(super) fn encode_reply(
    out: &mut Encoder,
    result: Result<Encoder, Refusal>,
    verifier: &Verifier,
) {
    let words: &[u32] = match result {
        Ok(_) => &[0],
        Err(Refusal::ProgramUnavailable) => &[1],
        Err(Refusal::ProgramMismatch { low, high }) => &[2, low, high],
        Err(Refusal::ProcedureUnavailable) => &[3],
        Err(Refusal::GarbageArguments) => &[4],
        Err(Refusal::SystemError) => &[5],
        Err(Refusal::RpcMismatch) => &[0, RPC_VERSION, RPC_VERSION],
        Err(Refusal::Auth(why)) => &[1, why.into()],
    };
    let denied = matches!(result, Err(Refusal::RpcMismatch | Refusal::Auth(_)));
    out.put(&REPLY).put(&denied);
    match verifier {
        _ if denied => {}
        Verifier::None => out.raw(&[0; 8]),
        Verifier::StartTls => out.put(&flavor::NONE).opaque(b"STARTTLS"),
        Verifier::Gss(signature) => out.put(&flavor::GSS).opaque(signature),
    }
    words.iter().for_each(|word| word.encode(out));
    if let Ok(body) = result {
        out.append(body);
    }
}

/// Reads what follows a reply's xid and direction.
pub(super) fn decode_reply(mut input: Decoder) -> Result<Result<Bytes, Refusal>, Error> {
    let denied: bool = input.get()?;
    if !denied {
        opaque_auth(&mut input)?;
    }
    Ok(Err(match (denied, input.get()?) {
        (false, 0) => return Ok(Ok(input.into_unread())),
        (false, 1) => Refusal::ProgramUnavailable,
        (false, 2) => Refusal::ProgramMismatch {
            low: input.get()?,
            high: input.get()?,
        },
        (false, 3) => Refusal::ProcedureUnavailable,
        (false, 4) => Refusal::GarbageArguments,
        (false, 5) => Refusal::SystemError,
        (true, 0) => Refusal::RpcMismatch,
        (true, 1) => Refusal::Auth(input.get().unwrap_or(AuthError::Failed)),
        (_, other) => return Err(Error::BadValue(other)),
    }))
}
