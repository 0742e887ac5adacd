//! Raft's part of `/metrics`.

use std::sync::atomic::Ordering::Relaxed;

use weft_proto::metrics::Page;

use super::Driver;
use crate::replica::Replica;

impl Replica {
    /// Adds to `page`, or gives none if Raft is not running.
    pub(crate) async fn measure(&self, mut page: Page) -> Option<Page> {
        self.roster()?;
        page.counter(
            "raft_rebuilds_total",
            "Times that this process found its metadata damaged, and joined anew.",
        )
        .is(self.rebuilds.load(Relaxed));
        self.ask(|driver| driver.measure(page)).await.ok()
    }
}

impl Driver {
    fn measure(&self, mut page: Page) -> Page {
        let raft = &self.node.raft;
        page.gauge("raft_term", "Rises at each election.")
            .is(raft.term);
        page.gauge("raft_committed_index", "The last committed log entry.")
            .is(raft.raft_log.committed);
        page.gauge("raft_stored_index", "The last log entry in the store.")
            .is(self.stored.mark.applied.index);
        page.gauge(
            "raft_audited_index",
            "The log entry of the last audit that this server finished.",
        )
        .is(self.auditing.own.map_or(0, |own| own.index));
        page.gauge(
            "raft_disk_available_bytes",
            "Room on this server's disk, besides its reserve.",
        )
        .is(self.health.space.available);
        page.histogram(
            "raft_log_write_duration_seconds",
            "The time to write and sync the log.",
        )
        .durations(&[], &self.writing.durations);
        page
    }
}
