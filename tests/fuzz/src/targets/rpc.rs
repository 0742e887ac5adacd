//! A server's connection: records, call and reply headers, credentials, RPCSEC_GSS and lanes.
//!
//! The first byte says how much the stream gives at a time, and the rest is the stream. Kerberos is
//! played by a mechanism with no secrets, so that the fuzzer can make its signatures.

use std::{
    io,
    net::SocketAddr,
    ops::RangeInclusive,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use weft_proto::{
    control::Channel,
    env::{Env, Host, Stream},
    lane,
    rpc::{
        AuthSys, Call, Connection, Credential, Endpoints, Kerberos, Outcome, Principal, Procedure,
        Protection, Service, flavor,
        gss::{Accepted, Keys, Mechanism, Rejected},
    },
    xdr::{Encoder, Xdr},
};

use super::words;

const PROGRAM: u32 = 7;
const LAST_FRAGMENT: u32 = 1 << 31;
/// What stands for a signature or a ticket that is good.
const GOOD: &[u8] = b"good";

/// A machine whose random bytes are all zero, and so are handles of contexts and the first xid.
struct Plain;

impl Host for Plain {
    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
    }

    fn uptime(&self) -> Duration {
        Duration::ZERO
    }

    fn fill_random(&self, out: &mut [u8]) {
        out.fill(0);
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        // Tokio would swallow a panic.
        let task = AssertUnwindSafe(task).catch_unwind();
        tokio::spawn(task.map(|ended| ended.unwrap_or_else(|_| std::process::abort())));
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        work();
    }

    fn channel(&self, _: &str) -> Channel {
        unreachable!("a connection makes no gRPC calls")
    }

    fn connect(&self, _: &str) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> {
        unreachable!("a connection dials nobody")
    }
}

impl Mechanism for Plain {
    fn accept(&self, token: &[u8]) -> Result<Accepted, Rejected> {
        let seconds = token.strip_prefix(GOOD).ok_or_else(|| Rejected {
            major: 1,
            minor: 0,
            text: String::new(),
        })?;
        Ok(Accepted {
            keys: Box::new(Self),
            principal: Principal {
                name: "user".into(),
                user: AuthSys::default(),
            },
            lifetime: Duration::from_secs(seconds.len() as u64),
            token: Bytes::new(),
        })
    }
}

impl Keys for Plain {
    fn sign(&mut self, _: &[u8]) -> Option<Bytes> {
        Some(GOOD.into())
    }

    fn verify(&mut self, _: &[u8], signature: &[u8]) -> bool {
        signature == GOOD
    }

    fn encrypt(&mut self, message: &[u8]) -> Option<Bytes> {
        Some([GOOD, message].concat().into())
    }

    fn decrypt(&mut self, token: &[u8]) -> Option<Bytes> {
        token.strip_prefix(GOOD).map(Bytes::copy_from_slice)
    }
}

/// Echoes the arguments. Procedure 2 waits first, and procedure 3 calls back.
impl Service for Plain {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        (program == PROGRAM).then_some(1..=2)
    }

    /// As a data server does for a lane, before it knows who calls.
    fn reply_bytes(&self, _: Procedure, arguments: Bytes) -> usize {
        lane::reply_bytes(arguments)
    }

    async fn call(&self, call: Call) -> Outcome {
        match call.procedure.number {
            2 => tokio::task::yield_now().await,
            3 => {
                let (back, user) = (call.connection, Credential::None);
                return match back.call(call.procedure, &user, Encoder::new()).await {
                    Ok(result) => Outcome::Reply(result.into()),
                    Err(_) => Outcome::Silence,
                };
            }
            _ => {}
        }
        Outcome::Reply(call.body.into())
    }
}

pub fn run(input: &[u8]) -> bool {
    let Some((&step, input)) = input.split_first() else {
        return false;
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let (output, is_open) = runtime.block_on(exchange(input, usize::from(step) * 16 + 1));
    is_open && all_succeed(&output)
}

/// Gives what the server sent, and whether it had kept the connection open.
async fn exchange(input: &[u8], step: usize) -> (Vec<u8>, bool) {
    let (near, far) = duplex(step);
    let peer = SocketAddr::from(([192, 0, 2, 1], 1));
    let connection = Connection::accept(
        &Env::new(Arc::new(Plain)),
        far,
        Endpoints { peer, local: peer },
        Arc::new(Plain),
        Protection::new(None, Some(Kerberos::new(Plain))),
    );
    let ((mut reader, mut writer), mut output) = (tokio::io::split(near), Vec::new());
    let send = async {
        let sent = writer.write_all(input).await;
        // The clock moves only once the server has nothing left to do.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let is_open = sent.is_ok() && !connection.is_closed();
        connection.close();
        is_open
    };
    let (is_open, _) = tokio::join!(send, reader.read_to_end(&mut output));
    (output, is_open)
}

/// Whether there is a reply and none is a refusal. The output must be whole records.
fn all_succeed(mut output: &[u8]) -> bool {
    let word = |bytes: &[u8], index: usize| u32::from_be_bytes(bytes.as_chunks().0[index]);
    let mut succeeded = !output.is_empty();
    while !output.is_empty() {
        let record;
        (record, output) = output[4..].split_at((word(output, 0) ^ LAST_FRAGMENT) as usize);
        let is_call = word(record, 1) == 0;
        succeeded &=
            is_call || word(record, 2) == 0 && word(record, 5 + word(record, 4) as usize / 4) == 0;
    }
    succeeded
}

fn call(number: u32, credential: &[u8], verifier: &[u8], body: &[u8]) -> Vec<u8> {
    let procedure = Procedure {
        program: PROGRAM,
        version: 1,
        number,
    };
    let header = words(&[9, 0, 2]);
    [
        &header,
        &procedure.to_bytes()[..],
        credential,
        verifier,
        body,
    ]
    .concat()
}

fn opaque(bytes: &[u8]) -> Vec<u8> {
    Bytes::copy_from_slice(bytes).to_bytes().into()
}

fn gss_call(number: u32, [control, sequence, service]: [u32; 3], body: &[u8]) -> Vec<u8> {
    let credential = words(&[
        flavor::GSS,
        36,
        1,
        control,
        sequence,
        service,
        16,
        0,
        0,
        0,
        0,
    ]);
    let verifier = [words(&[flavor::GSS]), opaque(GOOD)].concat();
    call(number, &credential, &verifier, body)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let record = |body: &[u8]| [&words(&[LAST_FRAGMENT | body.len() as u32]), body].concat();
    let none = Credential::None.to_bytes();
    let user = Credential::Sys(AuthSys {
        machine: "host".into(),
        groups: vec![1, 2],
        ..AuthSys::default()
    });
    let plain = |number| call(number, &user.to_bytes(), &none, b"args");
    let whole = plain(1);
    let (front, back) = whole.split_at(10);
    let numbered = |sequence| [&words(&[sequence])[..], b"args"].concat();
    let signed = [opaque(&numbered(2)), opaque(GOOD)].concat();
    let kerberos = [
        gss_call(0, [1, 0, 1], &opaque(b"good for hours")),
        gss_call(1, [0, 1, 1], b"args"),
        gss_call(2, [0, 2, 2], &signed),
        gss_call(1, [0, 9000, 3], &opaque(&[GOOD, &numbered(9000)].concat())),
        gss_call(0, [3, 9001, 1], &[]),
    ];
    // A lane's READ of 5 bytes, with no signature.
    let read = words(&[0, 2, 0, 1, 2, 0x2005_0000, 0, 0, 0]);
    let streams = [
        record(&call(2, &none, &none, &read)),
        record(&call(0, &none, &none, &[])),
        [record(&plain(2)), record(&plain(1))].concat(),
        [&words(&[10]), front, &words(&[0]), &record(back)].concat(),
        [record(&plain(3)), record(&words(&[0, 1, 0, 0, 0, 0, 5]))].concat(),
        kerberos.map(|call| record(&call)).concat(),
    ];
    let steps = |stream: Vec<u8>| [0, 255].map(|step| [&[step], &stream[..]].concat());
    streams.into_iter().flat_map(steps).collect()
}
