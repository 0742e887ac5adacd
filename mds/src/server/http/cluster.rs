//! The metrics of the whole cluster. Only a leader that a quorum has just confirmed has them.

use weft_proto::{
    control::v1::StatusResponse,
    metrics::Page,
    report::{Ds, Mds, Report},
};

pub(super) fn write(page: &mut Page, status: StatusResponse) {
    let Some(damaged_files) = status.fleet.as_ref().map(|fleet| fleet.damaged_files) else {
        return;
    };
    let report = Report::new(status);
    let mut gauge = |name, help, value: u64| page.gauge(name, help).is(value);
    let healthy = "1 if every server is up and every copy is in sync.";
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
        damaged_files,
    );
    write_metadata_servers(page, &report.mds);
    write_data_servers(page, &report.ds);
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
}
