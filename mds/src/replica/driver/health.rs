//! Watching this server's disk, and knowing how the other members' are.
//!
//! One look at the disk runs at a time, on another thread. Each notes the free space, and some also
//! write, sync and read, so that a disk which fails or hangs shows while the server is idle.

use std::io;

use weft_proto::{control::v1::Condition, format::Format};

use super::Driver;
use crate::replica::{
    room::Room,
    roster,
    storage::{File, Limits, Space, Storage, damaged},
};

const LOOK_BEATS: u32 = 5;
/// Every so many looks are also probes.
const PROBE_LOOKS: u64 = 6;
/// For this long, a new leader takes those that have not answered it to have room.
const ROLL_CALL_BEATS: u32 = 10;
/// A disk is hung when a write that should be short has taken this long.
const HUNG_BEATS: u32 = 100;

#[derive(Default)]
pub(super) struct Health {
    /// Since the last look began, or ended.
    beats: u32,
    is_looking: bool,
    looks: u64,
    /// It stays open, so that a probe needs no descriptor and no room.
    pad: Option<Box<dyn File>>,
    led_beats: u32,
    pub space: Space,
    pub room: Room,
    /// The leader's last word on whether a majority lacks room.
    pub is_cluster_full: bool,
}

impl Driver {
    pub(super) fn watch_disk(&mut self) {
        self.weigh_room();
        // Its answers to heartbeats wait for the vote, and the leader would take it to be down.
        if self.is_disk_hung() && self.writing.holds_a_vote() {
            self.post_condition();
        }
        let health = &mut self.health;
        health.beats = health.beats.saturating_add(1);
        if health.is_looking || health.looks > 0 && health.beats < LOOK_BEATS {
            return;
        }
        (health.is_looking, health.beats) = (true, 0);
        health.looks += 1;
        let (storage, mut pad) = (self.storage.clone(), health.pad.take());
        let (looks, before) = (health.looks, health.room);
        self.offload(move || {
            let probed = match looks % PROBE_LOOKS {
                0 => probe(&storage, &mut pad, looks),
                _ => Ok(()),
            };
            let seen = probed.and_then(|()| look(&storage, before));
            move |driver: &mut Self| {
                let health = &mut driver.health;
                (health.space, health.room) = seen?;
                (health.pad, health.is_looking, health.beats) = (pad, false, 0);
                if health.room != before {
                    match driver.shortage() {
                        Some(trouble) => tracing::warn!("this server {trouble}"),
                        None => tracing::info!("this server's disk has room again"),
                    }
                }
                driver.ledger.limit_unflushed(driver.limits().unflushed_max);
                Ok(())
            }
        });
    }

    /// Has a leader decide whether the metadata may grow.
    fn weigh_room(&mut self) {
        if !self.is_raft_leader() {
            self.health.led_beats = 0;
            return;
        }
        self.health.led_beats = self.health.led_beats.saturating_add(1);
        let is_new = self.health.led_beats < ROLL_CALL_BEATS;
        let is_full = |id| self.condition_of(id).map(|it| it.is_full);
        let has_room = |id| is_full(id).map_or(is_new, |is_full| !is_full);
        // A server that is merely away fills no disk, so one must say that its own is full.
        self.health.is_cluster_full = !roster::has_quorum(&self.roster, has_room)
            && roster::voters(&self.roster).any(|voter| is_full(voter.id) == Some(true));
        self.ledger.lock().is_full = self.health.is_cluster_full;
    }

    /// The limits in force.
    pub(super) fn limits(&self) -> Limits {
        match self.health.space.is_tight() {
            true => self.storage.limits.tightened(),
            false => self.storage.limits,
        }
    }

    pub(super) fn is_disk_hung(&self) -> bool {
        self.writing.beats() > HUNG_BEATS
            || self.flushing.running_beats() > HUNG_BEATS && self.ledger.is_crowded()
            || self.health.is_looking && self.health.beats > HUNG_BEATS
    }

    /// Whether to leave the log to the others, who have room, and not run out of it and stop.
    pub(super) fn sits_out(&self) -> bool {
        self.health.room == Room::Exhausted && !self.health.is_cluster_full
    }

    fn shortage(&self) -> Option<String> {
        const REMEDY: &str = "delete files, or give its disk more space";
        let mebibytes = self.health.space.available >> 20;
        match self.health.room {
            Room::Ample => None,
            Room::Short => Some(format!(
                "has only {mebibytes} MiB left on its disk, and new files are refused once a \
                 majority is full; {REMEDY}"
            )),
            Room::Full => Some(format!("has a full disk; {REMEDY}")),
            Room::Exhausted => {
                Some("has a full disk and has spent its reserve; free some space on it".into())
            }
        }
    }

    pub(super) fn condition(&self) -> Condition {
        let hung = self.is_disk_hung().then(|| {
            "has a disk that does not answer; see its kernel's log, and repair the disk or run \
             `weft remove-mds` on the server"
                .to_owned()
        });
        let trouble = hung.or_else(|| self.shortage());
        Condition {
            format: roster::FORMAT,
            trouble: (trouble.or_else(|| self.auditing.dispute.clone())).unwrap_or_default(),
            is_full: self.health.room >= Room::Full,
            is_hung: self.is_disk_hung(),
            audited: self.auditing.own,
        }
    }

    /// How a member is, if it is this node or has just answered this node's heartbeats.
    pub(super) fn condition_of(&self, id: u64) -> Option<Condition> {
        match self.peers.get(&id) {
            Some(peer) => peer.condition.clone().filter(|_| self.is_reachable(id)),
            None => (id == self.id).then(|| self.condition()),
        }
    }
}

fn look(storage: &Storage, before: Room) -> io::Result<(Space, Room)> {
    let space = storage.disk.space()?;
    if let Some(bytes) = space.reserve_wanted()
        && storage.disk.format() >= Format::CHECKED
        && let Err(error) = storage.disk.reserve(bytes)
    {
        tracing::debug!("cannot hold room in reserve: {error}");
    }
    if !space.is_tight() {
        return Ok((space, Room::Ample));
    }
    storage.disk.discard_aside();
    Ok((space, space.room(storage.store.reusable_bytes()?, before)))
}

fn probe(storage: &Storage, pad: &mut Option<Box<dyn File>>, number: u64) -> io::Result<()> {
    storage.store.probe()?;
    let (written, mut found) = (number.to_be_bytes(), [0; 8]);
    let file = pad.take().map_or_else(|| storage.disk.scratch(), Ok);
    let probed = file.and_then(|file| {
        file.write_at(&written, 0)?;
        file.sync()?;
        file.forget();
        file.read_at(&mut found, 0)?;
        *pad = Some(file);
        Ok(())
    });
    match probed {
        Ok(()) if found != written => Err(damaged("the disk does not keep what is written to it")),
        Err(error) if is_shortage(&error) => Ok(()),
        other => other,
    }
}

/// A lack of room or of descriptors says nothing against the disk.
fn is_shortage(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOSPC | Errno::DQUOT | Errno::MFILE | Errno::NFILE | Errno::NOMEM)
    )
}
