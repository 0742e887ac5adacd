//! The metrics of the whole cluster. Only a leader that a quorum has just confirmed has them.

use weft_proto::{
    control::v1::StatusResponse,
    metrics::Page,
    report::{Ds, Mds, Report, State},
};

pub(super) fn write(page: &mut Page, status: StatusResponse) {
    if status.fleet.is_none() {
        return;
    }
    let report = Report::new(status);
    write_health(page, &report);
    let mut gauge = |name, help, value: u64| page.gauge(name, help).is(value);
    let healthy = "1 if every server is up and sound, and every copy is there and in sync.";
    gauge("cluster_healthy", healthy, report.healthy.into());
    gauge(
        "cluster_clients",
        "Clients that have a lease.",
        report.clients.into(),
    );
    gauge("cluster_groups", "Replica groups.", report.groups.into());
    let unavailable = "Replica groups of which no current copy is up.";
    gauge(
        "cluster_unavailable_groups",
        unavailable,
        report.unavailable_groups.into(),
    );
    let repairing = "Replica groups with a copy that is behind, or being compared or moved.";
    gauge(
        "cluster_repairing_groups",
        repairing,
        report.repairing_groups.into(),
    );
    let remaining = "What new copies have yet to receive.";
    gauge(
        "cluster_repair_remaining_bytes",
        remaining,
        report.repair_remaining_bytes,
    );
    gauge(
        "cluster_damaged_files",
        "Files that have damage and no good copy.",
        report.damaged_files,
    );
    write_metadata_servers(page, &report.mds);
    write_data_servers(page, &report.ds);
}

fn write_health(page: &mut Page, report: &Report) {
    let mut states = page.gauge("cluster_state", "1 for the state that the cluster is in.");
    for state in State::ALL {
        states.with(&[("state", state.name())], (state == report.state).into());
    }
    let gauges: [(_, _, u64); 8] = [
        (
            "cluster_degraded_groups",
            "Replica groups with fewer good copies than they should have.",
            report.degraded_groups.into(),
        ),
        (
            "cluster_waiting_groups",
            "Replica groups whose writes wait for --min-copies.",
            report.waiting_groups.into(),
        ),
        (
            "cluster_stale_files",
            "Damaged files that have a whole copy which lacks later writes.",
            report.stale_files,
        ),
        (
            "cluster_scrub_age_seconds",
            "The time since every byte was last checked.",
            report.scrub_age_seconds,
        ),
        (
            "cluster_scrub_interval_seconds",
            "How often every byte is to be checked, or 0 for never.",
            report.scrub_interval_seconds,
        ),
        (
            "cluster_metadata_full",
            "1 if the metadata may not grow, for lack of room.",
            report.metadata_is_full.into(),
        ),
        (
            "cluster_format",
            "The cluster's stored format.",
            report.format.unwrap_or(0).into(),
        ),
        (
            "cluster_upgrade_pending",
            "1 if some server supports a later format.",
            report.pending_format.is_some().into(),
        ),
    ];
    for (name, help, value) in gauges {
        page.gauge(name, help).is(value);
    }
}

fn write_metadata_servers(page: &mut Page, servers: &[Mds]) {
    let mut gauge = |name, help, value: fn(&Mds) -> u64| {
        let mut family = page.gauge(name, help);
        for mds in servers {
            family.with(&[("id", &mds.id), ("host", &mds.host)], value(mds));
        }
    };
    gauge("cluster_mds_up", "1 if the leader hears from it.", |mds| {
        (mds.state == "up").into()
    });
    gauge(
        "cluster_mds_lag_entries",
        "Committed log entries that it lacks.",
        |mds| mds.lag,
    );
    gauge(
        "cluster_mds_troubled",
        "1 if its disk is filling, or its files were damaged.",
        |mds| mds.trouble.is_some().into(),
    );
}

fn write_data_servers(page: &mut Page, servers: &[Ds]) {
    let mut gauge = |name, help, value: fn(&Ds) -> u64| {
        let mut family = page.gauge(name, help);
        for ds in servers {
            let zone = ds.zone.as_deref().unwrap_or_default();
            family.with(
                &[("id", &ds.id), ("host", &ds.host), ("zone", zone)],
                value(ds),
            );
        }
    };
    gauge("cluster_ds_up", "1 if it has a lease.", |ds| {
        (ds.state != "down").into()
    });
    gauge(
        "cluster_ds_size_bytes",
        "The size of its file system.",
        |ds| ds.total_bytes,
    );
    gauge(
        "cluster_ds_used_bytes",
        "The space that its file data takes.",
        |ds| ds.used_bytes,
    );
    gauge(
        "cluster_ds_available_bytes",
        "What clients may still write to it.",
        |ds| ds.available_bytes,
    );
    gauge(
        "cluster_ds_inodes",
        "The inodes of its file system, or 0 if that has no fixed number.",
        |ds| ds.total_inodes,
    );
    gauge(
        "cluster_ds_available_inodes",
        "How many more components clients may make on it.",
        |ds| ds.available_inodes,
    );
    gauge(
        "cluster_ds_troubled",
        "1 if its disk gives errors or hangs.",
        |ds| ds.trouble.is_some().into(),
    );
}
