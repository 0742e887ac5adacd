//! What a data server says on its HTTP port.

use std::sync::atomic::Ordering::Relaxed;

use weft_proto::{http::Monitored, metrics::Page};

use crate::node::Core;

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
        page.gauge("ds_has_lease", "1 while the leader lets it serve.")
            .is(self.check_lease().is_ok());
        page
    }
}
