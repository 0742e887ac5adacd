//! The fuzz targets. `tests/sim` builds them too, and runs them on their seeds and on mutations.

mod nfs3;
mod nfs4;
mod rpc;
mod scripts;
pub mod server;
mod stored;

use std::fmt::Debug;

use bytes::Bytes;
use weft_proto::xdr::{Decoder, Xdr};

pub struct Target {
    pub name: &'static str,
    /// Panics on a fault. Says whether the input was accepted in full, as every seed must be.
    pub run: fn(&[u8]) -> bool,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

const fn target(name: &'static str, run: fn(&[u8]) -> bool, seeds: fn() -> Vec<Vec<u8>>) -> Target {
    Target { name, run, seeds }
}

pub const TARGETS: [Target; 6] = [
    target("rpc", rpc::run, rpc::seeds),
    target("nfs3", nfs3::run, nfs3::seeds),
    target("nfs4", nfs4::run, nfs4::seeds),
    target("log", stored::run_log, stored::log_seeds),
    target("snapshot", stored::run_snapshot, stored::snapshot_seeds),
    target("server", server::run, scripts::seeds),
];

/// Whatever decodes must encode to bytes that decode to the same value.
fn round_trip<T: Xdr + PartialEq + Debug>(input: Bytes) -> bool {
    let Ok(value) = Decoder::new(input).get::<T>() else {
        return false;
    };
    assert_eq!(T::from_bytes(value.to_bytes()).as_ref(), Ok(&value));
    true
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// The parts of an input between separators, which survive a mutation better than lengths do.
fn split<'a>(mut input: &'a [u8], separator: &[u8]) -> Vec<&'a [u8]> {
    let mut parts = Vec::new();
    while let Some(end) = input
        .windows(separator.len())
        .position(|it| it == separator)
    {
        parts.push(&input[..end]);
        input = &input[end + separator.len()..];
    }
    parts.push(input);
    parts
}

/// For each of `prefixes`, an input that `run` accepts: the prefix, then words that are all alike.
fn filled(prefixes: impl Iterator<Item = Vec<u8>>, run: fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
    let fill = |prefix: Vec<u8>| [0, 1, 2].map(|word| [&prefix, &words(&[word; 64])[..]].concat());
    prefixes.flat_map(fill).filter(|seed| run(seed)).collect()
}
