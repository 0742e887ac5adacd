//! The protocol's rules, with a toy mechanism. The real one meets Linux in `tests/root`.

use std::ops::RangeInclusive;

use proptest::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::{contexts::*, *};
use crate::{
    env::System,
    rpc::{AuthSys, Call, Connection, Endpoints, Service, message, record},
};

const PROGRAM: u32 = 7;
const TICKET: &[u8] = b"alice";
const STALE_TICKET: &[u8] = b"expired";

struct Toy;

fn signature(message: &[u8]) -> Bytes {
    crc32c::crc32c(message).to_be_bytes().to_vec().into()
}

fn inverted(message: &[u8]) -> Bytes {
    message.iter().map(|byte| !byte).collect()
}

impl Mechanism for Toy {
    fn accept(&self, token: &[u8]) -> Result<Accepted, Rejected> {
        let lifetime = match token {
            TICKET => Duration::MAX,
            STALE_TICKET => Duration::ZERO,
            _ => {
                return Err(Rejected {
                    major: FAILURE,
                    minor: 5,
                    text: "no".into(),
                });
            }
        };
        Ok(Accepted {
            keys: Box::new(Toy),
            principal: Principal {
                name: "alice@TEST".into(),
                user: AuthSys::default(),
            },
            lifetime,
            token: "welcome".into(),
        })
    }
}

impl Keys for Toy {
    fn sign(&mut self, message: &[u8]) -> Option<Bytes> {
        Some(signature(message))
    }

    fn verify(&mut self, message: &[u8], given: &[u8]) -> bool {
        signature(message) == given
    }

    fn encrypt(&mut self, message: &[u8]) -> Option<Bytes> {
        Some(inverted(message))
    }

    fn decrypt(&mut self, token: &[u8]) -> Option<Bytes> {
        Some(inverted(token))
    }
}

/// Replies with who called, how, and the arguments.
struct Mirror;

impl Service for Mirror {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        (program == PROGRAM).then_some(1..=1)
    }

    async fn call(&self, call: Call) -> Outcome {
        let who = format!("{} {} ", call.credential.principal(), call.security.flavor);
        Outcome::Reply(Bytes::from([who.as_bytes(), &call.body].concat()).into())
    }
}

struct Peer {
    stream: DuplexStream,
    handle: Bytes,
}

/// A verifier's body, and the result.
type Answer = (Bytes, Result<Bytes, Refusal>);

fn server() -> Protection {
    Protection::new(None, Some(Kerberos::new(Toy)))
}

impl Peer {
    fn connect(server: &Protection, handle: Bytes) -> Self {
        let (stream, far) = duplex(1 << 16);
        let (env, ends) = (System::env(None), Endpoints::default());
        Connection::accept(&env, far, ends, Arc::new(Mirror), server.clone());
        Self { stream, handle }
    }

    /// Asks for a context on a connection of its own, as Linux does.
    async fn log_in(server: &Protection, ticket: &[u8]) -> (Self, u32) {
        let mut peer = Self::connect(server, Bytes::new());
        let mut token = Encoder::new();
        token.opaque(ticket);
        let call = peer.record(0, [control::INIT, 0, 1], token);
        let (verifier, result) = peer.send(&call).await.unwrap();
        let mut result = Decoder::new(result.unwrap());
        let (handle, major) = (result.get().unwrap(), result.get().unwrap());
        assert_eq!(verifier == signature(&WINDOW.to_be_bytes()), major == 0);
        (Self::connect(server, handle), major)
    }

    /// `header` is the control procedure, the sequence number and the service.
    fn record(&self, procedure: u32, header: [u32; 3], body: Encoder) -> Vec<u8> {
        let mut out = Encoder::new();
        for word in [1, message::CALL, 2, PROGRAM, 1, procedure, flavor::GSS] {
            out.put(&word);
        }
        out.nested(|out| {
            let [control, sequence, service] = header;
            out.put(&VERSION).put(&control).put(&sequence).put(&service);
            out.opaque(&self.handle);
        });
        let signed = signature(&out.to_vec());
        out.put(&flavor::GSS).put(&signed).append(body);
        out.to_vec()
    }

    fn data(&self, sequence: u32, flavor: Flavor) -> Vec<u8> {
        let header = [control::DATA, sequence, flavor.gss_service().unwrap()];
        self.record(1, header, wrapped(sequence, flavor, b"args"))
    }

    /// None if the connection closes.
    async fn send(&mut self, call: &[u8]) -> Option<Answer> {
        let mark = record::LAST_FRAGMENT | call.len() as u32;
        self.stream.write_u32(mark).await.unwrap();
        self.stream.write_all(call).await.unwrap();
        let length = self.stream.read_u32().await.ok()? ^ record::LAST_FRAGMENT;
        let mut reply = vec![0; length as usize];
        self.stream.read_exact(&mut reply).await.unwrap();
        let reply = Bytes::from(reply);
        let verifier = opaque_auth(&mut Decoder::new(reply.slice(12..))).unwrap_or_default();
        let result = message::decode_reply(Decoder::new(reply.slice(8..)));
        Some((verifier.1, result.unwrap()))
    }

    async fn refusal(&mut self, call: &[u8]) -> Option<Refusal> {
        self.send(call).await.unwrap().1.err()
    }
}

fn wrapped(sequence: u32, flavor: Flavor, content: &[u8]) -> Encoder {
    let (body, mut out) = ([&sequence.to_be_bytes(), content].concat(), Encoder::new());
    match flavor {
        Flavor::Krb5i => {
            out.opaque(&body);
            out.opaque(&signature(&body));
        }
        Flavor::Krb5p => out.opaque(&inverted(&body)),
        _ => out.raw(content),
    }
    out
}

const UNKNOWN: Option<Refusal> = Some(Refusal::Auth(AuthError::GssCredential));

#[tokio::test]
async fn each_service_protects_the_result_as_it_did_the_arguments() {
    let (mut peer, _) = Peer::log_in(&server(), TICKET).await;
    for (sequence, flavor) in (1u32..).zip([Flavor::Krb5, Flavor::Krb5i, Flavor::Krb5p]) {
        let result = format!("krb5:alice@TEST {flavor} args");
        let result = wrapped(sequence, flavor, result.as_bytes()).into_bytes();
        let expected = (signature(&sequence.to_be_bytes()), Ok(result));
        assert_eq!(
            peer.send(&peer.data(sequence, flavor)).await,
            Some(expected)
        );
    }
}

#[tokio::test]
async fn a_changed_header_or_body_is_refused() {
    let (mut peer, _) = Peer::log_in(&server(), TICKET).await;
    let mut call = peer.data(1, Flavor::Krb5i);
    call[23] ^= 2;
    assert_eq!(peer.refusal(&call).await, UNKNOWN);
    let mut call = peer.data(1, Flavor::Krb5i);
    *call.iter_mut().nth_back(8).unwrap() ^= 1;
    assert_eq!(peer.refusal(&call).await, Some(Refusal::GarbageArguments));
    let spliced = peer.record(1, [control::DATA, 2, 3], wrapped(1, Flavor::Krb5p, b"args"));
    assert_eq!(
        peer.refusal(&spliced).await,
        Some(Refusal::GarbageArguments)
    );
}

#[tokio::test]
async fn a_replayed_call_does_not_run_on_any_connection() {
    let server = server();
    let (mut peer, _) = Peer::log_in(&server, TICKET).await;
    let call = peer.data(9, Flavor::Krb5);
    assert_eq!(peer.refusal(&call).await, None);
    assert_eq!(Peer::connect(&server, Bytes::new()).send(&call).await, None);
}

#[tokio::test]
async fn a_context_ends_with_its_ticket_its_numbers_its_server_or_on_request() {
    let (server, ended) = (server(), Some(Refusal::Auth(AuthError::GssContext)));
    let (mut peer, _) = Peer::log_in(&server, STALE_TICKET).await;
    assert_eq!(peer.refusal(&peer.data(1, Flavor::Krb5)).await, ended);
    let (mut peer, _) = Peer::log_in(&server, TICKET).await;
    assert_eq!(
        peer.refusal(&peer.data(SEQUENCE_END, Flavor::Krb5)).await,
        ended
    );

    let (mut peer, _) = Peer::log_in(&server, TICKET).await;
    let mut elsewhere = Peer::connect(&self::server(), Bytes::new());
    assert_eq!(
        elsewhere.refusal(&peer.data(1, Flavor::Krb5)).await,
        UNKNOWN
    );
    let destroy = peer.record(0, [control::DESTROY, 1, 1], Encoder::new());
    assert_eq!(peer.refusal(&destroy).await, None);
    assert_eq!(peer.refusal(&peer.data(2, Flavor::Krb5)).await, UNKNOWN);
}

#[tokio::test]
async fn a_bad_ticket_gets_no_context() {
    let (peer, major) = Peer::log_in(&server(), b"forged").await;
    assert_eq!((peer.handle.len(), major), (0, FAILURE));
}

#[test]
fn a_full_table_drops_the_context_used_longest_ago() {
    let (mut contexts, now) = (Contexts::default(), Duration::ZERO);
    let handle = |number: usize| (number as u128).to_be_bytes();
    for number in 0..=CONTEXTS_MAX {
        let accepted = Toy.accept(TICKET).ok().unwrap();
        contexts.insert(handle(number), Context::new(accepted, now), now);
        contexts.get(&handle(0));
    }
    let kept = [0, 1, 2, CONTEXTS_MAX].map(|number| contexts.get(&handle(number)).is_some());
    assert_eq!(kept, [true, false, true, true]);
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn the_window_admits_each_recent_number_once(
        steps in prop::collection::vec((-2..3i32, -2..3i32), 1..100),
    ) {
        let (mut window, mut seen) = (Window::default(), std::collections::BTreeSet::new());
        for (windows, offset) in steps {
            let highest: u32 = seen.last().copied().unwrap_or(0);
            let number = highest.saturating_add_signed(windows * WINDOW as i32 / 2 + offset);
            let expected = number + WINDOW > highest && seen.insert(number);
            prop_assert_eq!(window.admit(number), expected);
        }
    }
}
