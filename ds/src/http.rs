//! What a data server says on its HTTP port.

use std::sync::atomic::Ordering::Relaxed;

use weft_proto::{http::Monitored, metrics::Page};

use crate::{node::Core, pulse::Condition};

impl Monitored for Core {
    /// Whatever restarts servers in turn waits for this, so it must not hold while stopping the
    /// next one could take the last current copy of something.
    fn readiness(&self) -> Result<&'static str, &'static str> {
        if self.check_lease().is_err() {
            Err("no lease from the metadata leader")
        } else if self.groups.read().values().any(|it| it.awaits(self.id)) {
            Err("its copies are catching up")
        } else {
            Ok("serving")
        }
    }

    async fn metrics(&self) -> Page {
        let (mut page, traffic) = (Page::new("ds"), self.counters.traffic());
        page.requests("ds", &[&self.requests]);
        let mut bytes = page.counter("ds_io_bytes_total", "File data that clients moved.");
        for (path, direction, value) in [
            ("direct", "read", traffic.direct_read_bytes),
            ("direct", "write", traffic.direct_write_bytes),
            ("mds", "read", traffic.through_mds_read_bytes),
            ("mds", "write", traffic.through_mds_write_bytes),
        ] {
            bytes.with(&[("path", path), ("direction", direction)], value);
        }
        page.counter("ds_lane_bytes_total", "Moved for the leader in the clear.")
            .is(self.counters.lane.load(Relaxed));
        page.counter("ds_repair_bytes_total", "Moved to make copies equal.")
            .is(traffic.repair_bytes);
        page.counter("ds_disk_faults_total", "Writes and syncs that failed.")
            .is(self.store.faults());
        let (tally, condition) = (self.store.tally(), self.health.condition());
        page.counter("ds_disk_read_errors_total", "Reads and opens that failed.")
            .is(tally.read_errors.load(Relaxed));
        page.counter(
            "ds_disk_mismatches_total",
            "Times that stored bytes were wrong.",
        )
        .is(tally.mismatches.load(Relaxed));
        let mut states = page.gauge("ds_disk_state", "1 for the state that its disk is in.");
        let (is_hung, is_faulty) = (condition == Condition::Hung, self.is_faulty());
        for (state, holds) in [
            ("sound", !is_faulty),
            ("failing", is_faulty && !is_hung),
            ("hung", is_hung),
        ] {
            states.with(&[("state", state)], holds.into());
        }
        page.gauge("ds_has_lease", "1 while the leader lets it serve.")
            .is(self.check_lease().is_ok());
        page
    }
}
