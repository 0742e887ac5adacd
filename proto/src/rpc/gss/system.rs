//! The system's GSS-API library (RFC 2744), and its user database.
//!
//! The library is loaded when a keytab is given, so building needs no headers, and a server
//! without Kerberos runs where the library is missing. Whatever the library allocates is owned by
//! a value here that frees it once and keeps the library loaded.
#![allow(unsafe_code)]

use std::{
    ffi::{CStr, CString, c_char, c_int, c_void},
    os::unix::ffi::OsStrExt,
    path::Path,
    ptr::{null, null_mut},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use libloading::Library;
use nix::unistd::{User, getgrouplist};

use super::{Accepted, FAILURE, Keys, Mechanism, Rejected};
use crate::rpc::{AuthSys, KRB5_OID, Principal};

const LIBRARY: &str = "libgssapi_krb5.so.2";
/// `GSS_C_NT_HOSTBASED_SERVICE`.
const SERVICE_NAME_OID: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x01\x04";
/// With no host, it stands for every `nfs/HOST` in the keytab.
const SERVICE: &[u8] = b"nfs";
const USAGE_ACCEPT: c_int = 2;
const MAJOR_STATUS: c_int = 1;
const MINOR_STATUS: c_int = 2;
/// The other bits of a status tell of a token's order, which RPCSEC_GSS checks for itself.
const ERROR_MASK: u32 = 0xffff_0000;
const NOBODY: u32 = 65_534;

/// A name, credential or context.
type Raw = *mut c_void;
type Minor<'a> = &'a mut u32;
type Release = unsafe extern "C" fn(Minor, &mut Raw) -> u32;

#[repr(C)]
struct Buffer {
    length: usize,
    value: *const u8,
}

#[repr(C)]
struct Oid {
    length: u32,
    value: *const u8,
}

/// `gss_OID_set_desc`.
#[repr(C)]
struct Oids<'a> {
    count: usize,
    first: &'a Oid,
}

/// `gss_key_value_set_desc`.
#[repr(C)]
struct Store {
    count: u32,
    pairs: *const [*const c_char; 2],
}

fn buffer(bytes: &[u8]) -> Buffer {
    Buffer {
        length: bytes.len(),
        value: bytes.as_ptr(),
    }
}

fn oid(bytes: &'static [u8]) -> Oid {
    Oid {
        length: bytes.len() as u32,
        value: bytes.as_ptr(),
    }
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*);)+) => {
        struct Api {
            $($name: unsafe extern "C" fn(Minor, $($argument),*) -> u32,)+
            _library: Library,
        }

        impl Api {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: the library's initialisers ask nothing of their caller. Each type is that
                // of the function in RFC 2744 or MIT's gssapi_ext.h, and the library is kept as
                // long as the pointers are.
                unsafe {
                    let library = Library::new(LIBRARY)?;
                    Ok(Self {
                        $($name: *library.get(stringify!($name).as_bytes())?,)+
                        _library: library,
                    })
                }
            }
        }
    };
}

functions! {
    gss_import_name(&Buffer, &Oid, &mut Raw);
    gss_acquire_cred_from(Raw, u32, &Oids, c_int, &Store, &mut Raw, *mut Raw, *mut u32);
    gss_accept_sec_context(
        &mut Raw, Raw, &Buffer, *const c_void, &mut Raw, *mut Raw, &mut Buffer, *mut u32, &mut u32,
        *mut Raw
    );
    gss_display_name(Raw, &mut Buffer, *mut Raw);
    gss_localname(Raw, &Oid, &mut Buffer);
    gss_display_status(u32, c_int, *const Oid, &mut u32, &mut Buffer);
    gss_get_mic(Raw, u32, &Buffer, &mut Buffer);
    gss_verify_mic(Raw, &Buffer, &Buffer, *mut u32);
    gss_wrap(Raw, c_int, u32, &Buffer, &mut c_int, &mut Buffer);
    gss_unwrap(Raw, &Buffer, &mut Buffer, &mut c_int, *mut u32);
    gss_release_buffer(&mut Buffer);
    gss_release_name(&mut Raw);
    gss_release_cred(&mut Raw);
    gss_delete_sec_context(&mut Raw, *mut Buffer);
}

impl Api {
    /// Makes a call, and gives its status codes and a copy of the buffer that it filled, if any.
    fn fill(&self, call: impl FnOnce(Minor, &mut Buffer) -> u32) -> (u32, u32, Bytes) {
        let (mut minor, mut out) = (
            0,
            Buffer {
                length: 0,
                value: null(),
            },
        );
        let major = call(&mut minor, &mut out);
        if out.value.is_null() {
            return (major, minor, Bytes::new());
        }
        // SAFETY: the library allocated that many bytes there, and they are copied before release.
        unsafe {
            let copy = Bytes::copy_from_slice(std::slice::from_raw_parts(out.value, out.length));
            (self.gss_release_buffer)(&mut 0, &mut out);
            (major, minor, copy)
        }
    }

    /// For a call on a message, whose failure needs no explanation.
    fn quietly(&self, call: impl FnOnce(Minor, &mut Buffer) -> u32) -> Option<Bytes> {
        let (major, _, out) = self.fill(call);
        (major & ERROR_MASK == 0).then_some(out)
    }

    /// For a call that must be complete.
    fn checked(&self, call: impl FnOnce(Minor, &mut Buffer) -> u32) -> Result<Bytes, Rejected> {
        let (major, minor, out) = self.fill(call);
        let (code, kind) = match (major, minor) {
            (0, _) => return Ok(out),
            (_, 0) => (major, MAJOR_STATUS),
            _ => (minor, MINOR_STATUS),
        };
        // SAFETY: a null mechanism is the default one.
        let text = self.quietly(|minor, out| unsafe {
            (self.gss_display_status)(minor, code, kind, null(), &mut 0, out)
        });
        Err(Rejected {
            // A wish for a second round trip is a failure too.
            major: if major & ERROR_MASK == 0 {
                FAILURE
            } else {
                major
            },
            minor,
            // It may quote the ticket, which anyone can write.
            text: String::from_utf8_lossy(&text.unwrap_or_default()).replace(char::is_control, ""),
        })
    }
}

/// A name or a credential.
struct Owned<'a> {
    raw: Raw,
    release: &'a Release,
}

impl<'a> Owned<'a> {
    fn new(release: &'a Release) -> Self {
        Self {
            raw: null_mut(),
            release,
        }
    }
}

impl Drop for Owned<'_> {
    fn drop(&mut self) {
        // SAFETY: it is null, which is allowed, or ours and of the kind that `release` takes.
        unsafe { (self.release)(&mut 0, &mut self.raw) };
    }
}

pub(super) struct Gssapi {
    api: Arc<Api>,
    keytab: CString,
}

impl Gssapi {
    pub(super) fn load(keytab: &Path) -> Result<Self, String> {
        std::fs::File::open(keytab).map_err(|error| error.to_string())?;
        let keytab = CString::new([b"FILE:", keytab.as_os_str().as_bytes()].concat());
        let api = Api::load().map_err(|error| {
            format!("{error}; install MIT Kerberos (libgssapi-krb5-2 or krb5-libs)")
        })?;
        let gssapi = Self {
            api: api.into(),
            keytab: keytab.map_err(|error| error.to_string())?,
        };
        gssapi.credential().map_err(|Rejected { text, .. }| {
            format!("{text}; it needs a key for nfs/HOST, which kadmin's `ktadd` writes")
        })?;
        Ok(gssapi)
    }

    fn credential(&self) -> Result<Owned<'_>, Rejected> {
        let api = &*self.api;
        let mut name = Owned::new(&api.gss_release_name);
        // SAFETY: the buffer and the OID point at constants.
        api.checked(|minor, _| unsafe {
            (api.gss_import_name)(
                minor,
                &buffer(SERVICE),
                &oid(SERVICE_NAME_OID),
                &mut name.raw,
            )
        })?;
        // A replayed ticket gains nothing: each call signs its context's handle, which is new. So
        // no replay cache is kept, which would need a writable directory.
        let pairs = [[c"keytab", &self.keytab], [c"rcache", c"none:"]];
        let pairs = pairs.map(|pair| pair.map(CStr::as_ptr));
        let store = Store {
            count: pairs.len() as u32,
            pairs: pairs.as_ptr(),
        };
        let mechanisms = Oids {
            count: 1,
            first: &oid(KRB5_OID),
        };
        let mut credential = Owned::new(&api.gss_release_cred);
        // SAFETY: the name and the store outlive the call, and the null outputs are optional.
        api.checked(|minor, _| unsafe {
            (api.gss_acquire_cred_from)(
                minor,
                name.raw,
                u32::MAX,
                &mechanisms,
                USAGE_ACCEPT,
                &store,
                &mut credential.raw,
                null_mut(),
                null_mut(),
            )
        })?;
        Ok(credential)
    }

    /// Maps a client's name by the `auth_to_local` rules of krb5.conf, then the user database.
    fn principal(&self, client: &Owned<'_>) -> Result<Principal, Rejected> {
        let api = &*self.api;
        // SAFETY: the name is live, and the null output is optional.
        let name = api.checked(|minor, out| unsafe {
            (api.gss_display_name)(minor, client.raw, out, null_mut())
        })?;
        let failure = |text| Rejected {
            major: FAILURE,
            minor: 0,
            text,
        };
        let name = String::from_utf8(name.into())
            .map_err(|_| failure("the client's name is not UTF-8".into()))?;
        // SAFETY: the name is live.
        let local = api.quietly(|minor, out| unsafe {
            (api.gss_localname)(minor, client.raw, &oid(KRB5_OID), out)
        });
        let user = local.map_or(Ok(None), |local| look_up(&local));
        let user = user.map_err(|error| failure(format!("cannot look up {name:?}: {error}")))?;
        let nobody = AuthSys {
            uid: NOBODY,
            gid: NOBODY,
            ..AuthSys::default()
        };
        Ok(Principal {
            name,
            user: user.unwrap_or(nobody),
        })
    }
}

fn look_up(name: &[u8]) -> nix::Result<Option<AuthSys>> {
    let (Ok(text), Ok(c_text)) = (str::from_utf8(name), CString::new(name)) else {
        return Ok(None);
    };
    let Some(user) = User::from_name(text)? else {
        return Ok(None);
    };
    let groups = getgrouplist(&c_text, user.gid)?;
    Ok(Some(AuthSys {
        uid: user.uid.as_raw(),
        gid: user.gid.as_raw(),
        groups: groups.into_iter().map(|group| group.as_raw()).collect(),
        ..AuthSys::default()
    }))
}

impl Mechanism for Gssapi {
    fn accept(&self, token: &[u8]) -> Result<Accepted, Rejected> {
        let (api, credential) = (&*self.api, self.credential()?);
        let mut context = Context {
            api: self.api.clone(),
            raw: null_mut(),
        };
        let (mut client, mut seconds) = (Owned::new(&api.gss_release_name), 0);
        // SAFETY: the inputs outlive the call, there are no channel bindings, and the null outputs
        // are optional. What it makes is freed by `context` and `client`, also after a failure.
        let token = api.checked(|minor, out| unsafe {
            (api.gss_accept_sec_context)(
                minor,
                &mut context.raw,
                credential.raw,
                &buffer(token),
                null(),
                &mut client.raw,
                null_mut(),
                out,
                null_mut(),
                &mut seconds,
                null_mut(),
            )
        })?;
        Ok(Accepted {
            principal: self.principal(&client)?,
            keys: Box::new(context),
            lifetime: Duration::from_secs(seconds.into()),
            token,
        })
    }
}

struct Context {
    api: Arc<Api>,
    raw: Raw,
}

// SAFETY: any thread may use a context if no two do at once, and every use takes `&mut self`.
unsafe impl Send for Context {}

impl Keys for Context {
    fn sign(&mut self, message: &[u8]) -> Option<Bytes> {
        // SAFETY: the context is established, and the message outlives the call.
        self.api.quietly(|minor, out| unsafe {
            (self.api.gss_get_mic)(minor, self.raw, 0, &buffer(message), out)
        })
    }

    fn verify(&mut self, message: &[u8], signature: &[u8]) -> bool {
        let (message, signature) = (buffer(message), buffer(signature));
        // SAFETY: as in `sign`, and the null output is optional.
        let verified = self.api.quietly(|minor, _| unsafe {
            (self.api.gss_verify_mic)(minor, self.raw, &message, &signature, null_mut())
        });
        verified.is_some()
    }

    fn encrypt(&mut self, message: &[u8]) -> Option<Bytes> {
        let mut encrypted = 0;
        // SAFETY: as in `sign`.
        let token = self.api.quietly(|minor, out| unsafe {
            (self.api.gss_wrap)(minor, self.raw, 1, 0, &buffer(message), &mut encrypted, out)
        });
        token.filter(|_| encrypted != 0)
    }

    fn decrypt(&mut self, token: &[u8]) -> Option<Bytes> {
        // The library undoes a token's rotation in place, so it gets a copy.
        let (mut token, mut encrypted) = (token.to_vec(), 0);
        let token = Buffer {
            length: token.len(),
            value: token.as_mut_ptr(),
        };
        // SAFETY: as in `verify`.
        let message = self.api.quietly(|minor, out| unsafe {
            (self.api.gss_unwrap)(minor, self.raw, &token, out, &mut encrypted, null_mut())
        });
        message.filter(|_| encrypted != 0)
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it is null, which is refused harmlessly, or ours. No token is asked for.
        unsafe { (self.api.gss_delete_sec_context)(&mut 0, &mut self.raw, null_mut()) };
    }
}
