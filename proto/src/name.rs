//! How the command prints a file's name, and the way back from there to its bytes.

use std::fmt;

/// Bytes that are not UTF-8 are spelled as a URL would take them.
pub fn text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    text
}

/// The text with every character that could move the cursor or reorder a line spelled out.
pub fn safe(text: impl fmt::Display) -> String {
    let mut out = String::new();
    for c in text.to_string().chars() {
        if steers(c) {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}

pub fn steers(c: char) -> bool {
    // Besides the controls: Unicode's line separators and its marks and overrides of direction.
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The other name that would be printed as `printed`, if there is one.
pub fn spelled_as(printed: &[u8]) -> Option<Vec<u8>> {
    let printed = str::from_utf8(printed).ok()?;
    let (mut rest, mut name) = (printed, Vec::new());
    while let Some(first) = rest.chars().next() {
        if let Some((byte, after)) = escaped_byte(rest) {
            name.push(byte);
            rest = after;
        } else {
            let (c, after) = escaped_char(rest).unwrap_or((first, &rest[first.len_utf8()..]));
            name.extend(c.encode_utf8(&mut [0; 4]).bytes());
            rest = after;
        }
    }
    (name != printed.as_bytes() && safe(text(&name)) == safe(printed)).then_some(name)
}

fn escaped_byte(text: &str) -> Option<(u8, &str)> {
    let (digits, rest) = text.strip_prefix('%')?.split_at_checked(2)?;
    let byte = u8::from_str_radix(digits, 16).ok()?;
    (!byte.is_ascii()).then_some((byte, rest))
}

fn escaped_char(text: &str) -> Option<(char, &str)> {
    match text.strip_prefix('\\')?.split_at_checked(1)? {
        ("n", rest) => Some(('\n', rest)),
        ("r", rest) => Some(('\r', rest)),
        ("t", rest) => Some(('\t', rest)),
        ("u", rest) => {
            let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
            let c = char::from_u32(u32::from_str_radix(digits, 16).ok()?)?;
            steers(c).then_some((c, rest))
        }
        _ => None,
    }
}

#[test]
fn a_printed_name_leads_back_to_its_bytes_and_a_plain_one_nowhere_else() {
    assert_eq!(text(b"caf\xe9 caf\xc3\xa9"), "caf%E9 café");
    for name in [&b"caf\xe9\n"[..], b"\x1b[2J\t50%", "é\u{202e}".as_bytes()] {
        assert_eq!(spelled_as(safe(text(name)).as_bytes()).unwrap(), name);
    }
    for plain in ["a%41", "%C3%A9", r"\u{41}", r"a\", "%", "%é"] {
        assert_eq!(spelled_as(plain.as_bytes()), None, "{plain}");
    }
}
