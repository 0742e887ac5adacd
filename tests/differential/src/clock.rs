//! Bounds on the host's clock, which is the servers'. The guest's own is set wrong on purpose.

use std::{
    fmt,
    io::{self, Read, Write},
    net::TcpStream,
    time::{Duration, Instant, SystemTime},
};

use serde::{Deserialize, Serialize};

pub const SECOND: i64 = 1_000_000_000;
/// How long a reading of the host's clock is used.
const READING_LIFE: Duration = Duration::from_millis(500);
/// The guest's clock is taken to run fast or slow by at most one part in this many.
const DRIFT: i64 = 20;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn plus(self, nanoseconds: i64) -> Self {
        Self(self.0.saturating_add(nanoseconds))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (seconds, rest) = (self.0.div_euclid(SECOND), self.0.rem_euclid(SECOND));
        write!(f, "{seconds}.{rest:09}")
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub from: Time,
    pub until: Time,
}

struct Reading {
    asked: Instant,
    time: Time,
    answered: Instant,
}

pub struct Clock {
    host: TcpStream,
    last: Option<Reading>,
}

impl Clock {
    pub fn new(host: TcpStream) -> Self {
        Self { host, last: None }
    }

    /// The host's clock is now within this span.
    pub fn now(&mut self) -> Span {
        self.last
            .take_if(|last| last.answered.elapsed() > READING_LIFE);
        let last = self.last.get_or_insert_with(|| {
            let (asked, mut bytes) = (Instant::now(), [0; 8]);
            self.host.write_all(&[0]).unwrap();
            self.host.read_exact(&mut bytes).unwrap();
            Reading {
                asked,
                time: Time(i64::from_le_bytes(bytes)),
                answered: Instant::now(),
            }
        });
        let now = Instant::now();
        let [least, most] = [last.answered, last.asked].map(|at| (now - at).as_nanos() as i64);
        Span {
            from: last.time.plus(least - least / DRIFT),
            until: last.time.plus(most + most / DRIFT),
        }
    }
}

/// Answers each byte with the time, until the guest hangs up.
pub fn tell(mut guest: TcpStream) -> io::Result<()> {
    loop {
        guest.read_exact(&mut [0])?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64;
        guest.write_all(&now.to_le_bytes())?;
    }
}
