//! The times that an object on the mount may show, by the rules in `docs/protocol.md`.
//!
//! The local disk is no guide here: its clock is another, and ticks only every 4 ms.

use crate::clock::{SECOND, Span, Time};

/// How far a data server's idea of the leader's clock may be off, on a busy machine.
const CLOCK_ERROR: i64 = SECOND / 5;

/// What a call does to one of an object's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Stays,
    Moves,
    /// File systems differ, as when space that is already there is allocated.
    MayMove,
    /// It moves when the client sends the write on, which may be as late as `close`.
    MovesAtFlush,
    Becomes(Time),
}

/// An mtime or a ctime.
#[derive(Default)]
pub struct Stamp {
    /// The value that it may still have.
    exact: Option<Time>,
    /// Whether a program chose that value.
    chosen: bool,
    /// When a change that nobody has seen yet may have reached a server.
    changed: Option<Span>,
    seen: Option<Time>,
}

impl Stamp {
    pub fn apply(&mut self, effect: Effect, call: Span) {
        let unflushed = self.changed.is_some_and(|span| span.until == Time::NEVER);
        let open = unflushed || effect == Effect::MovesAtFlush;
        let until = if open { Time::NEVER } else { call.until };
        match effect {
            Effect::Stays => {}
            Effect::MayMove => {
                self.changed = Some(Span {
                    until,
                    ..self.changed.unwrap_or(call)
                })
            }
            Effect::Moves | Effect::MovesAtFlush => {
                (self.exact, self.changed) = (None, Some(Span { until, ..call }));
            }
            Effect::Becomes(time) => {
                (self.exact, self.chosen, self.changed) = (Some(time), true, None);
            }
        }
    }

    pub fn last_seen(&self) -> Option<Time> {
        self.seen
    }

    /// Every write so far has reached a server.
    pub fn note_flushed(&mut self, now: Time) {
        if let Some(span) = &mut self.changed {
            span.until = span.until.min(now);
        }
    }

    /// A data server that crashes forgets when it was written to, so the time may be any later one.
    pub fn note_crash(&mut self) {
        if let Some(span) = &mut self.changed {
            span.until = Time::NEVER;
        }
    }

    /// Takes in what a client shows, which from now on is the only right value. An error has the
    /// rule that was broken, and what was expected.
    pub fn see(&mut self, shown: Time, now: Time) -> Result<(), (&'static str, String)> {
        let verdict = match (self.exact, self.changed) {
            (Some(exact), _) if exact == shown => Ok(()),
            (Some(exact), None) if self.chosen => {
                Err(("that was set is lost", format!("{exact:?}")))
            }
            (Some(exact), None) => Err(("moved with no change", format!("{exact:?}"))),
            (_, None) => Ok(()),
            (_, Some(span)) => {
                let until = span.until.min(now).plus(CLOCK_ERROR);
                let expected = || format!("from {:?} until {until:?}", span.from);
                if self.seen == Some(shown) {
                    Err(("did not move", expected()))
                } else if shown < span.from.plus(-CLOCK_ERROR) {
                    Err(("is before its change", expected()))
                } else if shown > until {
                    Err(("is after its change", expected()))
                } else {
                    Ok(())
                }
            }
        };
        *self = Self {
            exact: Some(shown),
            chosen: self.chosen && self.exact == Some(shown),
            changed: None,
            seen: Some(shown),
        };
        verdict
    }
}

/// An atime. A read may move it at any later moment, and clients need not agree on it meanwhile.
pub struct AccessStamp {
    /// What it was last set to, or when that was done if the server chose.
    base: Span,
    /// When it was first read after that.
    read: Option<Time>,
    /// It was read from the server while it was older than the mtime, at this value.
    outdated: Option<Time>,
}

impl AccessStamp {
    pub fn new(base: Span) -> Self {
        Self {
            base,
            read: None,
            outdated: None,
        }
    }

    pub fn apply(&mut self, effect: Effect, call: Span) {
        match effect {
            Effect::Stays => {}
            Effect::Becomes(time) => {
                *self = Self::new(Span {
                    from: time,
                    until: time,
                })
            }
            Effect::MayMove => _ = self.read.get_or_insert(call.from),
            Effect::Moves | Effect::MovesAtFlush => *self = Self::new(call),
        }
    }

    pub fn note_outdated(&mut self, shown: Time) {
        self.outdated.get_or_insert(shown);
    }

    /// A server that is killed may take reads with it that it has yet to record.
    pub fn note_crash(&mut self) {
        self.outdated = None;
    }

    pub fn is_outdated(&self, shown: Time) -> bool {
        self.outdated == Some(shown)
    }

    pub fn see(&self, shown: Time, now: Time) -> Result<(), (&'static str, String)> {
        let by_read = self.read.is_some_and(|read| (read..=now).contains(&shown));
        if by_read || (self.base.from..=self.base.until).contains(&shown) {
            return Ok(());
        }
        let expected = format!("{:?}, or that of a read since {:?}", self.base, self.read);
        Err(("is neither as set nor of a read", expected))
    }
}
