//! The readers of a metadata server's log and of snapshots (docs/formats.md).
//!
//! An input is the bodies of frames or blocks, and the target adds the checksums, which a fuzzer
//! could not find. A part whose first byte is not zero is instead taken as it is, as damage.

use crc32c::{crc32c, crc32c_append};
use weft_mds::sim::probe;

use super::{split, words};

const PART: &[u8] = b"PART";
const SEGMENT: &[u8] = b"FILE";

fn segment(number: u64, input: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    for part in split(input, PART) {
        let [0, body @ ..] = part else {
            out.extend(part);
            continue;
        };
        let fields = words(&[1, body.len() as u32, crc32c(body)]);
        let place = [probe::NODE, number, out.len() as u64].map(u64::to_be_bytes);
        let sum = crc32c_append(crc32c(place.as_flattened()), &fields);
        out.extend([&fields, &words(&[sum]), body].concat());
        out.resize(out.len().next_multiple_of(8), 0);
    }
    out
}

/// A log that can be read has no gap, and reads the same after the start that repaired its end.
pub fn run_log(input: &[u8]) -> bool {
    let segments = (1..).zip(split(input, SEGMENT));
    let segments: Vec<_> = segments.map(|(it, input)| segment(it, input)).collect();
    let Ok([first, second]) = probe::start_twice(&segments) else {
        return false;
    };
    assert!((1..).zip(&first).all(|(index, entry)| entry.0 == index));
    assert_eq!(first, second);
    !first.is_empty()
}

/// A backup that can be restored gives a store that can be backed up, with no row invented.
pub fn run_snapshot(input: &[u8]) -> bool {
    let (mut file, mut sum) = (Vec::new(), 0);
    for part in split(input, PART) {
        let [0, body @ ..] = part else {
            file.extend(part);
            continue;
        };
        sum = crc32c_append(sum, body);
        file.extend([&words(&[body.len() as u32, sum]), body].concat());
    }
    let Ok(again) = probe::restore_and_back_up(&file) else {
        return false;
    };
    let [given, kept] = [&file, &again].map(|it| probe::count_rows(it).unwrap());
    // The restore writes a roster.
    assert!((1..=given + 1).contains(&kept));
    true
}

/// A protobuf field that holds a number.
fn number(tag: u8, mut value: u64) -> Vec<u8> {
    let mut out = vec![tag << 3];
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
    out
}

/// A protobuf field that holds bytes or a message.
fn nested(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let mut out = number(tag, body.len() as u64);
    out[0] |= 2;
    [out, body].concat()
}

fn point(tag: u8, index: u64, term: u64) -> Vec<u8> {
    nested(tag, &[&number(1, index), &number(2, term)])
}

/// A frame with two entries of `term`, which follow the entry with this index and term.
fn frame(place: u64, term: u64, after: (u64, u64), restart: bool) -> Vec<u8> {
    let record = nested(7, &[&number(1, term), &nested(3, &[b"entry"])]);
    let state = [number(1, place), number(2, term), number(4, after.0)].concat();
    let (after, restart) = (point(5, after.0, after.1), number(6, restart.into()));
    [&[0], &state[..], &after, &restart, &record, &record].concat()
}

pub fn log_seeds() -> Vec<Vec<u8>> {
    let first = frame(1, 1, (0, 0), false);
    let (second, third) = (frame(2, 1, (2, 1), false), frame(3, 2, (3, 1), false));
    // Numbers of the full width, which one changed byte takes to their limit.
    let late = frame(1 << 62, 1 << 62, (0, 0), true);
    vec![
        [&first[..], &second, &third].join(PART),
        [&first[..], &second, &third].join(SEGMENT),
        [&first[..], &second, b"a write that was torn"].join(PART),
        [&first[..], &frame(2, 3, (0, 0), true)].join(SEGMENT),
        late,
    ]
}

/// A backup of two blocks, each with a row that has this key.
fn backup(index: u64, key: &[u8]) -> Vec<u8> {
    let member = nested(4, &[&nested(2, &[b"host:7049"]), &number(3, 1)]);
    let roster = nested(1, &[&number(2, 1), &number(3, 1), &member]);
    let header = nested(
        1,
        &[&roster, &point(2, index, 1), &number(3, 1_800_000_000)],
    );
    let row = nested(2, &[&nested(1, &[key]), &nested(2, &[&number(1, 1)])]);
    let first = [&[0], &header[..], &row].concat();
    let last = [&[0], &row[..], &number(3, 1)].concat();
    [&b"WEFTMETA\0\0\0\x01"[..], &first, &last].join(PART)
}

pub fn snapshot_seeds() -> Vec<Vec<u8>> {
    vec![backup(9, b"\x02key"), backup(1 << 62, b"\x03")]
}
