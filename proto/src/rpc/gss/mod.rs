//! The server's side of RPCSEC_GSS version 1 (RFC 2203), with Kerberos 5 as its one mechanism.
//!
//! Contexts are in one server's memory alone, and belong to no connection. A client whose context
//! is unknown, as after a restart or a change of leader, is told so and makes another. Nothing
//! that a caller sends is kept before the mechanism has vouched for it.

mod contexts;
#[cfg(feature = "kerberos")]
mod system;
#[cfg(test)]
mod tests;

use std::{net::SocketAddr, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use contexts::{Context, Contexts, Handle, WINDOW};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    AuthError, Credential, Flavor, Outcome, Principal, Protection, Refusal, flavor,
    message::{Verifier, opaque_auth},
};
use crate::{
    env::Env,
    xdr::{self, Decoder, Encoder, Form, Max},
};

const VERSION: u32 = 1;
const SEQUENCE_END: u32 = 1 << 31;
/// Room for a ticket that lists a thousand groups.
const TOKEN_BYTES_MAX: usize = 64 << 10;
/// How many contexts are made at a time. Each holds a thread, and may wait for the user database.
const CREATIONS_MAX: usize = 8;
/// `GSS_S_NO_CONTEXT`.
const NO_CONTEXT: u32 = 8 << 16;
/// `GSS_S_FAILURE`.
const FAILURE: u32 = 13 << 16;

/// `rpc_gss_proc_t`.
mod control {
    pub const DATA: u32 = 0;
    pub const INIT: u32 = 1;
    pub const CONTINUE_INIT: u32 = 2;
    pub const DESTROY: u32 = 3;
}

/// A GSS-API mechanism whose contexts take one round trip.
pub trait Mechanism: Send + Sync + 'static {
    /// It may block.
    fn accept(&self, token: &[u8]) -> Result<Accepted, Rejected>;
}

pub struct Accepted {
    pub keys: Box<dyn Keys>,
    pub principal: Principal,
    pub lifetime: Duration,
    /// For the client.
    pub token: Bytes,
}

/// GSS-API's status codes, and what they mean.
pub struct Rejected {
    pub major: u32,
    pub minor: u32,
    pub text: String,
}

/// One context's operations on messages.
pub trait Keys: Send {
    fn sign(&mut self, message: &[u8]) -> Option<Bytes>;
    fn verify(&mut self, message: &[u8], signature: &[u8]) -> bool;
    fn encrypt(&mut self, message: &[u8]) -> Option<Bytes>;
    /// Fails also for a token that is only signed.
    fn decrypt(&mut self, token: &[u8]) -> Option<Bytes>;
}

/// A server's keys and its clients' contexts.
#[derive(Clone)]
pub struct Kerberos(Arc<Shared>);

struct Shared {
    mechanism: Box<dyn Mechanism>,
    contexts: Mutex<Contexts>,
    creations: Semaphore,
}

/// What a call under RPCSEC_GSS turns out to be.
pub(super) enum Opened {
    Call(Seal, Bytes),
    /// A request for a context, with the client's token.
    Create(Bytes),
    Answered(Outcome, Verifier),
}

/// What it takes to protect one call's reply.
pub(super) struct Seal {
    context: Arc<Context>,
    sequence: u32,
    pub flavor: Flavor,
}

/// `rpc_gss_cred_t`.
struct Header {
    version: u32,
    control: u32,
    sequence: u32,
    service: u32,
    handle: Bytes,
}

impl Header {
    fn decode(input: &mut Decoder) -> Result<Self, xdr::Error> {
        let mut body = Decoder::new(opaque_auth(input)?.1);
        Ok(Self {
            version: body.get()?,
            control: body.get()?,
            sequence: body.get()?,
            service: body.get()?,
            handle: body.get()?,
        })
    }
}

impl Kerberos {
    pub fn new(mechanism: impl Mechanism) -> Self {
        Self(Arc::new(Shared {
            mechanism: Box::new(mechanism),
            contexts: Mutex::default(),
            creations: Semaphore::new(CREATIONS_MAX),
        }))
    }

    /// Accepts tickets for the `nfs/HOST` keys of a keytab, which is read again for each context.
    #[cfg(feature = "kerberos")]
    pub fn with_keytab(keytab: &Path) -> Result<Self, String> {
        system::Gssapi::load(keytab).map(Self::new)
    }

    #[cfg(not(feature = "kerberos"))]
    pub fn with_keytab(_: &Path) -> Result<Self, String> {
        Err("this build has no Kerberos; build it with `--features kerberos`".into())
    }

    /// Checks a call whose credential is next in `input`, which began at its xid (section 5.3.3).
    pub(super) fn open(&self, env: &Env, is_null: bool, input: Decoder) -> Opened {
        self.try_open(env, is_null, input).unwrap_or_else(|why| {
            Opened::Answered(Outcome::Refuse(Refusal::Auth(why)), Verifier::None)
        })
    }

    fn try_open(&self, env: &Env, is_null: bool, mut input: Decoder) -> Result<Opened, AuthError> {
        let header = Header::decode(&mut input).map_err(|_| AuthError::BadCredential)?;
        let signed_length = input.consumed().len();
        let (kind, signature) = opaque_auth(&mut input).map_err(|_| AuthError::BadVerifier)?;
        match (header.version, header.control, is_null) {
            (VERSION, control::DATA, _) | (VERSION, control::DESTROY, true) => {}
            (VERSION, control::INIT, true) => {
                let garbage = Outcome::Refuse(Refusal::GarbageArguments);
                let token = Max::<TOKEN_BYTES_MAX>::decode(&mut input);
                return Ok(token.map_or(Opened::Answered(garbage, Verifier::None), Opened::Create));
            }
            (VERSION, control::CONTINUE_INIT, true) => {
                let result = creation_result(&[], NO_CONTEXT, 0, &[]);
                return Ok(Opened::Answered(result, Verifier::None));
            }
            // Section 5.1: the client may then try another version.
            (_, control::INIT, true) => return Err(AuthError::RejectedCredential),
            _ => return Err(AuthError::BadCredential),
        }
        let mut flavors = Flavor::ALL.into_iter();
        let flavor = flavors.find(|flavor| flavor.gss_service() == Some(header.service));
        let flavor = flavor.ok_or(AuthError::BadCredential)?;
        let handle = Handle::try_from(&header.handle[..]).map_err(|_| AuthError::GssCredential)?;
        let context = self.0.contexts.lock().get(&handle);
        let context = context.ok_or(AuthError::GssCredential)?;
        let signed = &input.consumed()[..signed_length];
        if kind != flavor::GSS || !context.keys.lock().verify(signed, &signature) {
            return Err(AuthError::GssCredential);
        }
        if header.sequence >= SEQUENCE_END || env.uptime() >= context.expiry {
            self.0.contexts.lock().remove(&handle);
            return Err(AuthError::GssContext);
        }
        if !context.window.lock().admit(header.sequence) {
            // It must be dropped, and an NFSv4 client resends only on a new connection
            // (RFC 5661, 2.9.2).
            return Ok(Opened::Answered(Outcome::Close, Verifier::None));
        }
        let sequence = header.sequence;
        let seal = Seal {
            context,
            sequence,
            flavor,
        };
        let outcome = if header.control == control::DESTROY {
            self.0.contexts.lock().remove(&handle);
            Outcome::Reply(Encoder::default())
        } else if let Some(arguments) = seal.arguments(input) {
            return Ok(Opened::Call(seal, arguments));
        } else {
            Outcome::Refuse(Refusal::GarbageArguments)
        };
        let (outcome, verifier) = seal.protect(outcome);
        Ok(Opened::Answered(outcome, verifier))
    }

    /// Answers a request for a context (section 5.2.3).
    pub(super) async fn create(
        self,
        env: Env,
        protection: Protection,
        peer: SocketAddr,
        token: Bytes,
    ) -> (Outcome, Verifier) {
        let turn = self.0.creations.acquire().await;
        let shared = self.0.clone();
        let accepted = env.blocking(move || shared.mechanism.accept(&token)).await;
        drop(turn);
        let mut accepted = match accepted {
            Ok(accepted) => accepted,
            Err(Rejected { major, minor, text }) => {
                protection.complain(
                    &env,
                    peer,
                    format_args!("refused a Kerberos ticket: {text}"),
                );
                return (creation_result(&[], major, minor, &[]), Verifier::None);
            }
        };
        let Some(signature) = accepted.keys.sign(&WINDOW.to_be_bytes()) else {
            return (creation_result(&[], FAILURE, 0, &[]), Verifier::None);
        };
        let Principal { name, user } = &accepted.principal;
        tracing::debug!(%peer, principal = name, uid = user.uid, "made a Kerberos context");
        let mut handle = Handle::default();
        env.fill_random(&mut handle);
        let result = creation_result(&handle, 0, 0, &accepted.token);
        let now = env.uptime();
        let context = Context::new(accepted, now);
        self.0.contexts.lock().insert(handle, context, now);
        (result, Verifier::Gss(signature))
    }
}

/// `rpc_gss_init_res`.
fn creation_result(handle: &[u8], major: u32, minor: u32, token: &[u8]) -> Outcome {
    let mut out = Encoder::new();
    out.opaque(handle);
    out.put(&major).put(&minor).put(&WINDOW).opaque(token);
    Outcome::Reply(out)
}

impl Seal {
    pub(super) fn credential(&self) -> Credential {
        Credential::Gss(self.context.principal.clone())
    }

    /// The call's arguments, if they are intact and belong to its header (section 5.3.2).
    fn arguments(&self, mut input: Decoder) -> Option<Bytes> {
        if self.flavor == Flavor::Krb5 {
            return Some(input.into_unread());
        }
        let (mut body, mut keys) = (input.payload().ok()?, self.context.keys.lock());
        if self.flavor == Flavor::Krb5p {
            body = keys.decrypt(&body)?;
        } else if !keys.verify(&body, &input.payload().ok()?) {
            return None;
        }
        let mut body = Decoder::new(body);
        (body.get() == Ok(self.sequence)).then(|| body.into_unread())
    }

    /// Signs a reply, and protects its result as the call's arguments were (section 5.3.3.2).
    pub(super) fn protect(self, outcome: Outcome) -> (Outcome, Verifier) {
        let mut keys = self.context.keys.lock();
        let signature = keys.sign(&self.sequence.to_be_bytes());
        let outcome = match outcome {
            Outcome::Reply(result) if self.flavor != Flavor::Krb5 => {
                self.wrap(&mut **keys, result).map(Outcome::Reply)
            }
            other => Some(other),
        };
        match outcome.zip(signature) {
            Some((outcome, signature)) => (outcome, Verifier::Gss(signature)),
            // The procedure has run, so the client must resend to learn its result.
            None => (Outcome::Close, Verifier::None),
        }
    }

    fn wrap(&self, keys: &mut dyn Keys, result: Encoder) -> Option<Encoder> {
        let mut body = Encoder::new();
        body.put(&self.sequence).append(result);
        let (body, mut out) = (body.into_bytes(), Encoder::new());
        if self.flavor == Flavor::Krb5p {
            out.put(&keys.encrypt(&body)?);
        } else {
            out.put(&body).opaque(&keys.sign(&body)?);
        }
        Some(out)
    }
}
