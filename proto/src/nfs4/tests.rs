//! Properties of every operation's arguments and results, and the framing around them.

use std::{collections::BTreeSet, fmt::Debug};

use bytes::Bytes;
use proptest::prelude::*;
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;
use crate::xdr::{Decoder, Encoder, Xdr};

fn words(words: &[u32]) -> Bytes {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// Random words, most of them small enough to be a length, a boolean or a discriminant.
fn plausible(random: &mut StdRng) -> Bytes {
    let word = |_| match random.random_range(0..20) {
        0 => random.random(),
        1..6 => random.random_range(0..8),
        _ => random.random_range(0..2),
    };
    words(&(0..48).map(word).collect::<Vec<u32>>())
}

/// Makes values of every operation by decoding random input. Each must survive a round trip, and
/// none of its encoding may be spared.
fn check_bodies<B: OpBody + PartialEq + Debug>(codes: &[B::Code]) {
    let mut random = StdRng::seed_from_u64(1);
    for &code in codes {
        let decode = |bytes| B::decode_body(code, &mut Decoder::new(bytes));
        let values: Vec<B> = (0..5000)
            .flat_map(|_| decode(plausible(&mut random)))
            .take(25)
            .collect();
        assert!(!values.is_empty(), "no {code:?} was made");
        for value in values {
            let mut out = Encoder::new();
            value.encode_body(&mut out);
            let bytes = out.into_bytes();
            assert_eq!((value.code(), bytes.len() % 4), (code, 0));
            assert_eq!(decode(bytes.clone()).as_ref(), Ok(&value));
            for length in 0..bytes.len() {
                assert!(
                    decode(bytes.slice(..length)).is_err(),
                    "{length} bytes of {value:?}"
                );
            }
        }
    }
}

#[test]
fn every_operation_survives_a_round_trip_and_fails_when_cut_short() {
    check_bodies::<Op>(OpCode::ALL);
    check_bodies::<Res>(OpCode::ALL);
    check_bodies::<CbOp>(CbOpCode::ALL);
    check_bodies::<CbRes>(CbOpCode::ALL);
}

#[test]
fn every_attribute_survives_a_round_trip() {
    let mut random = StdRng::seed_from_u64(2);
    let mut seen = BTreeSet::new();
    for number in 0..=attr::OPEN_ARGUMENTS {
        for _ in 0..2000 {
            let values = plausible(&mut random).slice(..4 * random.random_range(1..10));
            if let Ok(attrs) = Attrs::decode(&Fattr {
                mask: Bitmap::of(&[number]),
                values,
            }) {
                assert_eq!(attrs.encode().mask, Bitmap::of(&[number]));
                assert_eq!(Attrs::decode(&attrs.encode()), Ok(attrs));
                seen.insert(number);
                break;
            }
        }
    }
    assert_eq!(seen.len() as u32, attr::OPEN_ARGUMENTS + 1);
}

#[test]
fn an_attribute_beyond_the_bitmap_is_unsupported_and_not_dropped() {
    let fattr = Fattr::from_bytes(words(&[6, 0, 0, 0, 0, 0, 1, 0])).unwrap();
    assert_eq!(Attrs::decode(&fattr), Err(Status::AttrNotSupp));
}

#[test]
fn a_bad_operation_fails_at_its_position_and_ends_the_request() {
    let ops = |minor, rest: &[u32]| -> Vec<_> {
        Request::<Op>::decode(words(&[&[0, minor, 3, 24], rest].concat()))
            .unwrap()
            .collect()
    };
    let after_root = |failure| vec![Ok(Op::PutRootFh), Err(failure)];
    assert_eq!(
        ops(2, &[76, 10]),
        after_root((OpCode::Illegal, Status::OpIllegal))
    );
    assert_eq!(
        ops(1, &[72, 0, 10]),
        after_root((OpCode::Illegal, Status::OpIllegal))
    );
    assert_eq!(
        ops(2, &[15, 99, 10]),
        after_root((OpCode::Lookup, Status::BadXdr))
    );
    assert_eq!(ops(2, &[]), after_root((OpCode::Illegal, Status::BadXdr)));
    assert_eq!(
        ops(2, &[72, 0, 10])[1..],
        [Ok(Op::GetXattr(Bytes::new())), Ok(Op::GetFh)]
    );
}

#[test]
fn a_reply_can_be_stored_resumed_and_taken_back() {
    let mut reply = Reply::new(b"tag");
    reply.push(&Res::PutRootFh);
    let mut reply = Reply::resume(reply.to_bytes()).unwrap();
    reply.push(&Res::Read(ReadRes {
        eof: true,
        data: "abcde".into(),
    }));
    reply.pop();
    reply.fail(OpCode::SetAttr, Status::Perm);
    let tag = u32::from_be_bytes(*b"tag\0");
    assert_eq!(reply.to_bytes(), words(&[1, 3, tag, 2, 24, 0, 34, 1, 0]));
}

#[test]
fn a_denied_lock_names_its_rival() {
    let denied = LockDenied {
        offset: 3,
        length: 4,
        ..LockDenied::default()
    };
    let mut reply = Reply::<Res>::new(b"");
    reply.fail(OpCode::LockT, denied.clone());
    let response = Response::<Res>::decode(reply.to_bytes()).unwrap();
    assert_eq!(
        (response.failed, response.get_fh()),
        (Some(OpCode::LockT), Err(Status::Denied))
    );
    assert_eq!(response.detail, Some(Detail::Denied(denied)));
}

#[test]
fn universal_addresses_hold_the_port_as_two_numbers() {
    for (socket, netid, universal) in [
        ("192.0.2.7:2050", "tcp", "192.0.2.7.8.2"),
        ("[2001:db8::1]:2049", "tcp6", "2001:db8::1.8.1"),
    ] {
        let socket: std::net::SocketAddr = socket.parse().unwrap();
        let address = NetAddr {
            netid: netid.into(),
            address: universal.into(),
        };
        assert_eq!(
            (address.socket_addr(), NetAddr::from(socket)),
            (Some(socket), address)
        );
    }
}

#[test]
fn file_data_is_shared_and_a_name_beside_it_is_not() {
    let data = Bytes::from(vec![7; 8192]);
    let write = WriteArgs {
        stateid: Stateid::ANONYMOUS,
        offset: 0,
        stable: Stable::Unstable,
        data,
    };
    let request = encode_request(1, &[Op::Lookup("name".into()), Op::Write(write.clone())]);
    assert_eq!(request.piece(1).unwrap().as_ptr(), write.data.as_ptr());
    let record = request.into_bytes();
    let ops: Vec<_> = Request::<Op>::decode(record.clone())
        .unwrap()
        .flatten()
        .collect();
    let [Op::Lookup(name), Op::Write(write)] = &ops[..] else {
        panic!("{ops:?}")
    };
    assert!(record.as_ptr_range().contains(&write.data.as_ptr()));
    assert!(!record.as_ptr_range().contains(&name.as_ptr()));
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn a_request_that_claims_more_than_it_holds_ends_in_an_error(
        rest in prop::collection::vec(prop_oneof![0..4u32, 0..80u32, any::<u32>()], 0..40),
    ) {
        let request = words(&[&[0, 2, u32::MAX], &rest[..]].concat());
        prop_assert!(Request::<Op>::decode(request).unwrap().last().unwrap().is_err());
        let request = words(&[&[0, 2, 0, u32::MAX], &rest[..]].concat());
        prop_assert!(Request::<CbOp>::decode(request).unwrap().last().unwrap().is_err());
        let response = Response::<Res>::decode(words(&[&[0, 0, u32::MAX], &rest[..]].concat()));
        prop_assert!(!response.is_ok_and(|response| response.status == Status::Ok));
    }
}
