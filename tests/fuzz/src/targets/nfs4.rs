//! The messages of NFSv4.0, 4.1 and 4.2, in both directions. The first byte picks a kind.

use std::fmt::Debug;

use bytes::Bytes;
use weft_proto::{nfs4::*, xdr::Decoder};

use super::{filled, round_trip, words};

const KINDS: [fn(Bytes) -> bool; 8] = [
    request::<Op>,
    request::<CbOp>,
    response::<Res>,
    response::<CbRes>,
    attributes,
    round_trip::<FileLayout>,
    round_trip::<FileDevice>,
    address,
];

pub fn run(input: &[u8]) -> bool {
    input.split_first().is_some_and(|(&kind, body)| {
        KINDS[usize::from(kind) % KINDS.len()](Bytes::copy_from_slice(body))
    })
}

fn request<O: OpBody + PartialEq + Debug>(body: Bytes) -> bool {
    let Ok(request) = Request::<O>::decode(body) else {
        return false;
    };
    let (minor_version, count) = (request.minor_version, request.count);
    let ops: Vec<O> = request.flatten().collect();
    let again = Request::<O>::decode(encode_request(minor_version, &ops).into_bytes());
    assert_eq!(again.unwrap().flatten().collect::<Vec<_>>(), ops);
    ops.len() == count as usize
}

fn response<R: OpBody + PartialEq + Debug>(body: Bytes) -> bool {
    let Ok(response) = Response::<R>::decode(body) else {
        return false;
    };
    let mut reply = Reply::<R>::new(&response.tag);
    response.results.iter().for_each(|it| reply.push(it));
    // As a new leader does with a request that is half done.
    let mut reply = Reply::<R>::resume(reply.to_bytes()).unwrap();
    let (status, detail) = (response.status, response.detail.clone().map(Box::new));
    match response.failed {
        Some(code) => reply.fail(code, Failure { status, detail }),
        None => reply.set_status(status),
    }
    assert_eq!(Response::decode(reply.to_bytes()), Ok(response));
    true
}

fn attributes(body: Bytes) -> bool {
    let Ok(Ok(attrs)) = Decoder::new(body).get().map(|it| Attrs::decode(&it)) else {
        return false;
    };
    assert_eq!(Attrs::decode(&attrs.encode()), Ok(attrs));
    true
}

fn address(address: Bytes) -> bool {
    let netid = "tcp".into();
    let Some(socket) = (NetAddr { netid, address }).socket_addr() else {
        return false;
    };
    let again = NetAddr::from(socket).socket_addr().unwrap();
    assert_eq!(again, (socket.ip().to_canonical(), socket.port()).into());
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let of = |kind: u8, body: &[u32]| [&[kind], &words(body)[..]].concat();
    let forward = OpCode::ALL.iter().map(|&code| u32::from(code));
    let forward = forward.flat_map(|code| [of(0, &[0, 2, 1, code]), of(2, &[0, 0, 1, code, 0])]);
    let back = CbOpCode::ALL.iter().map(|&code| u32::from(code));
    let back = back.flat_map(|code| [of(1, &[0, 2, 0, 1, code]), of(3, &[0, 0, 1, code, 0])]);
    let attributes = (0..=attr::OPEN_ARGUMENTS).flat_map(|number| {
        let mut mask = [0; 3];
        mask[number as usize / 32] = 1 << (number % 32);
        (1..6).map(move |length| of(4, &[3, mask[0], mask[1], mask[2], length * 4]))
    });
    let prefixes = forward.chain(back).chain(attributes);
    let mut seeds = filled(prefixes.chain([vec![5], vec![6]]), run);
    seeds.extend([&b"\x07192.0.2.1.8.1"[..], b"\x072001:db8::1.8.2"].map(Vec::from));
    seeds
}
