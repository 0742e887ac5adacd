//! Reads a small text file however an editor saved it.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, bail, ensure};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Returns the text of a UTF-8 or UTF-16 file, with no byte-order mark and with `\n` ending lines.
pub fn read(path: &Path) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{name} is larger than 1 MiB; check that it is the right file"
    );
    let characters: Vec<Option<char>> = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => utf8(&bytes),
    };
    let mut text = String::new();
    for character in characters {
        match character {
            Some('\u{feff}') => {}
            Some(character @ '\x01'..) => text.push(character),
            _ => bail!(
                "{name}, line {}: this is not UTF-8 or UTF-16 text; save the file as UTF-8",
                line_at(&text, text.len())
            ),
        }
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
}

fn utf8(bytes: &[u8]) -> Vec<Option<char>> {
    let chunks = bytes.utf8_chunks().flat_map(|chunk| {
        let damage = chunk.invalid().iter().map(|_| None);
        chunk.valid().chars().map(Some).chain(damage)
    });
    chunks.collect()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<Option<char>> {
    let (pairs, odd) = bytes.as_chunks();
    let characters = char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok);
    characters.chain(odd.iter().map(|_| None)).collect()
}
