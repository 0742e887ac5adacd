//! The watch over the disk: a beat of the pulse each second, and what follows if one fails or
//! does not end.
//!
//! This may run while every serving thread is stuck in the disk, so it waits for none of them and
//! takes no lock that is held during I/O.

use std::{
    io,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use weft_proto::control::Leaders;

use crate::{error::Error, node::Core};

const INTERVAL: Duration = Duration::from_secs(1);
const LOOK: Duration = Duration::from_millis(250);
/// The disk is hung after this many looks, 7 s, in which neither the beat nor any sync has ended.
/// Looks are counted, and not time, since a process that was suspended has learnt nothing.
const HUNG_LOOKS: u32 = 28;
/// A disk that fails now and then is one spell of trouble, and not a new incarnation each time.
const GOOD_BEATS_MIN: u32 = 5;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Condition {
    #[default]
    Sound,
    /// With the first error of this spell.
    Failing(String),
    Hung,
}

impl Condition {
    /// The end of "the disk of data server HOST …", or nothing.
    pub fn trouble(&self) -> String {
        match self {
            Self::Sound => String::new(),
            Self::Failing(error) => format!("fails: {error}"),
            Self::Hung => "does not answer".into(),
        }
    }
}

/// What the probe has last found.
#[derive(Default)]
pub(crate) struct Health(Mutex<Condition>);

impl Health {
    pub fn condition(&self) -> Condition {
        self.0.lock().clone()
    }

    fn set(&self, condition: Condition) {
        *self.0.lock() = condition;
    }
}

impl Core {
    /// Runs for ever. `admit` is told when clients are to be shut out, and when let in again.
    pub async fn watch_disk(self: Arc<Self>, admit: impl Fn(bool)) {
        let (mut good_beats, mut was_rising) = (0, false);
        loop {
            let outcome = self.await_beat(&admit).await;
            let is_rising = matches!(outcome, Ok(true));
            // Until the leader has the first rise after a rest, a copy from that rest passes.
            if !std::mem::replace(&mut was_rising, is_rising) && is_rising {
                self.nudge.notify_one();
            }
            let is_sound = self.health.condition() == Condition::Sound;
            match outcome.map_err(Error::from) {
                Err(Error::Disk(error)) => {
                    good_beats = 0;
                    if is_sound {
                        tracing::error!("the disk fails: {error}; check the disk");
                        self.health.set(Condition::Failing(error.to_string()));
                        self.store.count_fault();
                    }
                }
                // A lack of room or of descriptors is no fault of the disk's.
                _ if is_sound => {}
                _ if good_beats + 1 < GOOD_BEATS_MIN => good_beats += 1,
                _ => {
                    tracing::info!("the disk works again");
                    self.health.set(Condition::Sound);
                }
            }
            let _ = timeout(INTERVAL, self.pulse.due.notified()).await;
        }
    }

    async fn await_beat(&self, admit: &impl Fn(bool)) -> io::Result<bool> {
        let mut beat = pin!(self.pulse.beat());
        let syncs = || self.store.tally().syncs.load(Relaxed);
        let (mut looks, mut seen) = (0, syncs());
        while looks < HUNG_LOOKS {
            if let Ok(outcome) = timeout(LOOK, &mut beat).await {
                return outcome;
            }
            let before = std::mem::replace(&mut seen, syncs());
            looks = if before == seen { looks + 1 } else { 0 };
        }
        self.health.set(Condition::Hung);
        self.standing.suspend();
        admit(false);
        tracing::error!(
            "the disk has not answered for {} s, so this server stops serving until it does; \
             check the disk",
            (LOOK * HUNG_LOOKS).as_secs()
        );
        let outcome = tokio::select! {
            biased;
            outcome = &mut beat => outcome,
            () = self.report_hang() => beat.await,
        };
        tracing::info!("the disk answers again");
        // The leader has been told that the last incarnation stopped for good.
        self.store.count_fault();
        self.health.set(Condition::Sound);
        self.standing.resume();
        self.nudge.notify_one();
        admit(true);
        outcome
    }

    /// It dials for itself, since the usual connections are driven by the serving threads.
    async fn report_hang(&self) {
        let leaders = Leaders::new(&self.env, self.standing.known_mds());
        while !self.repeat_as_farewell(&leaders).await {
            sleep(INTERVAL).await;
        }
    }
}
