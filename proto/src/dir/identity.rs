//! One copy of the identity file, and the choice between two.
//!
//! The file is a line of text, `weft ROLE FORMAT`, then from format 2 a big-endian count of its
//! writes in 8 bytes, then a protobuf message of the role's choosing, then the big-endian CRC-32C
//! of all that. A later format may change what lies between the line and the checksum.

use super::{Problem, Role};
use crate::format::Format;

/// A later one compares as greater.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub format: Format,
    /// 0 in format 1.
    pub serial: u64,
    pub body: Vec<u8>,
}

/// How to tell whose an identity is, for a role whose identities name a server.
pub struct Owners {
    /// The server that an identity's message names.
    pub of: fn(&[u8]) -> u64,
    /// The server that some other file of the directory names.
    pub named: Option<u64>,
}

/// Why a copy is of no use.
pub(super) struct Flaw {
    pub problem: Problem,
    /// Its checksum is right, so it was written that way.
    pub is_intact: bool,
}

impl From<Problem> for Flaw {
    fn from(problem: Problem) -> Self {
        let is_intact = false;
        Self { problem, is_intact }
    }
}

impl Identity {
    pub fn encode(&self, role: Role) -> Vec<u8> {
        let mut content = format!("weft {} {}\n", role.name(), self.format).into_bytes();
        if self.format >= Format::CHECKED {
            content.extend(self.serial.to_be_bytes());
        }
        content.extend(&self.body);
        content.extend(crc32c::crc32c(&content).to_be_bytes());
        content
    }

    pub fn decode(content: &[u8], role: Role, known: u32) -> Result<Self, Flaw> {
        let covered = (content.split_last_chunk())
            .filter(|(covered, sum)| crc32c::crc32c(covered).to_be_bytes() == **sum)
            .map(|(covered, _)| covered);
        let line = content.split(|&byte| byte == b'\n').next();
        let (line, is_intact) = (line.unwrap_or_default(), covered.is_some());
        let format =
            parse_line(line, role, known).map_err(|problem| Flaw { problem, is_intact })?;
        let rest = covered.and_then(|covered| covered.get(line.len() + 1..));
        let (serial, body) = match rest.ok_or(Problem::Damaged)? {
            rest if format < Format::CHECKED => (&[0; 8], rest),
            rest => rest.split_first_chunk().ok_or(Problem::Damaged)?,
        };
        Ok(Self {
            format,
            serial: u64::from_be_bytes(*serial),
            body: body.to_vec(),
        })
    }
}

fn parse_line(line: &[u8], role: Role, known: u32) -> Result<Format, Problem> {
    let words = line.strip_prefix(b"weft ").ok_or(Problem::Foreign)?;
    let words = str::from_utf8(words).ok();
    let (name, found) = (words.and_then(|words| words.split_once(' '))).ok_or(Problem::Damaged)?;
    if name != role.name() {
        return Err(Problem::OtherRole(name.to_owned()));
    }
    match found.parse().map_err(|_| Problem::Damaged)? {
        found if found > known => Err(Problem::Newer { found, known }),
        found => Ok(Format::new(found)),
    }
}

impl Owners {
    /// The latest of the copies that name the server which most files name. `None` at a tie.
    pub(super) fn choose<'a>(&self, copies: &[&'a Identity]) -> Option<&'a Identity> {
        let owner = |copy: &Identity| (self.of)(&copy.body);
        // One that names nobody is from before the server had an id, and has no say.
        let named = copies.iter().map(|copy| owner(copy)).chain(self.named);
        let votes: Vec<_> = named.filter(|&owner| owner != 0).collect();
        let has_majority = |copy: &&Identity| {
            let own = votes.iter().filter(|&&vote| vote == owner(copy)).count();
            votes.is_empty() || 2 * own > votes.len()
        };
        copies.iter().copied().filter(has_majority).max()
    }
}
