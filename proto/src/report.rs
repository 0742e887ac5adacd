//! The cluster's status as people and scripts read it. The fields of [`Report`] are the JSON of
//! `weft status` and of the status page, so none may be renamed or removed.

use serde::Serialize;

use crate::{
    control::v1::{DsState, DsStatus, MdsRole, MdsStatus, StatusResponse},
    format::Format,
    net::{Address, port},
};

/// A follower of a busy leader is always a few entries behind.
const LAG_ENTRIES_MAX: u64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Healthy,
    /// All data is served, but a copy is missing or behind, or something needs an operator.
    Degraded,
    /// There is no leader, or some data has no current copy that is up.
    Unavailable,
}

impl State {
    pub const ALL: [Self; 3] = [Self::Healthy, Self::Degraded, Self::Unavailable];

    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unavailable => "unavailable",
        }
    }
}

#[derive(Serialize)]
pub struct Report {
    /// Identifiers are strings, since many JSON readers round numbers above 2^53.
    pub cluster: String,
    pub healthy: bool,
    pub state: State,
    /// The cluster's health in one sentence.
    pub summary: String,
    pub leader: Option<String>,
    pub term: u64,
    pub mds: Vec<Mds>,
    pub ds: Vec<Ds>,
    pub clients: u32,
    /// Those that the leader has answered in this term.
    pub requests: u64,
    pub groups: u32,
    pub unavailable_groups: u32,
    pub repairing_groups: u32,
    pub repair_remaining_bytes: u64,
    pub rebalancing: bool,
    pub degraded_groups: u32,
    /// Those whose writes wait for `--min-copies`.
    pub waiting_groups: u32,
    /// Those that are yet to be checked since the format rose.
    pub converting_groups: u32,
    pub damaged_files: u64,
    /// Those of the damaged files that have a whole copy which lacks later writes.
    pub stale_files: u64,
    pub scrub_age_seconds: u64,
    pub scrub_interval_seconds: u64,
    pub metadata_is_full: bool,
    /// The cluster's. Only a leader knows it for sure.
    pub format: Option<u32>,
    /// A later format that some server supports, and that `weft upgrade` is yet to raise.
    pub pending_format: Option<u32>,
    /// Each gives a cause, then a remedy. Without a leader, the first says why.
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Mds {
    pub id: String,
    pub host: String,
    pub role: &'static str,
    pub state: &'static str,
    pub lag: u64,
    /// The newest that it supports, if that is known.
    pub format: Option<u32>,
    pub trouble: Option<String>,
}

#[derive(Serialize)]
pub struct Ds {
    pub id: String,
    pub host: String,
    pub nfs_address: String,
    pub zone: Option<String>,
    pub state: &'static str,
    pub version: String,
    /// The newest that it supports, if that is known.
    pub format: Option<u32>,
    /// What is wrong with its disk.
    pub trouble: Option<String>,
    /// The age of the figures that follow.
    pub silent_seconds: Option<f64>,
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub total_bytes: u64,
    /// Both are 0 if its file system has no fixed number.
    pub available_inodes: u64,
    pub total_inodes: u64,
    pub direct_read_bytes: u64,
    pub direct_write_bytes: u64,
    pub through_mds_read_bytes: u64,
    pub through_mds_write_bytes: u64,
    pub repair_bytes: u64,
}

/// An address as one would type it: with its port only if that is not the default.
fn host(address: &str, default_port: u16) -> String {
    match Address::parse(address, default_port) {
        Ok(address) if address.port == default_port => address.host,
        _ => address.into(),
    }
}

impl Mds {
    fn new(mds: MdsStatus) -> Self {
        Self {
            id: format!("{:016x}", mds.id),
            host: host(&mds.address, port::MDS_GRPC),
            role: match mds.role() {
                MdsRole::Leader => "leader",
                MdsRole::Follower => "follower",
                MdsRole::Learner => "learner",
                MdsRole::Unspecified => "unknown",
            },
            state: if mds.reachable { "up" } else { "down" },
            lag: mds.lag,
            format: Some(mds.format).filter(|&format| format != 0),
            trouble: Some(mds.trouble).filter(|trouble| !trouble.is_empty()),
        }
    }

    fn warning(&self) -> Option<String> {
        let Self { host, lag, .. } = self;
        let trouble = match (self.state, self.role) {
            ("up", _) if self.trouble.is_some() => self.trouble.clone()?,
            ("down", _) => {
                format!("is down; start it, or run `weft remove-mds {host}` if it is gone for good")
            }
            (_, "learner") => "is still joining; it will vote once it has caught up".into(),
            _ if *lag > LAG_ENTRIES_MAX => {
                format!("is {lag} entries behind; check its disk and network")
            }
            _ => return None,
        };
        Some(format!("metadata server {host} {trouble}"))
    }
}

impl Ds {
    fn new(ds: DsStatus) -> Self {
        let (space, traffic) = (ds.space.unwrap_or_default(), ds.traffic.unwrap_or_default());
        Self {
            id: ds.id.to_string(),
            host: host(&ds.address, port::DS_GRPC),
            state: match ds.state() {
                DsState::Up => "up",
                DsState::Draining => "draining",
                DsState::Down | DsState::Unspecified => "down",
            },
            nfs_address: ds.nfs_address,
            zone: Some(ds.zone).filter(|zone| !zone.is_empty()),
            version: ds.version,
            format: Some(ds.format).filter(|&format| format != 0),
            trouble: Some(ds.trouble).filter(|trouble| !trouble.is_empty()),
            silent_seconds: ds.silent_milliseconds.map(|age| age as f64 / 1000.0),
            used_bytes: ds.used_bytes,
            available_bytes: space.available_bytes,
            total_bytes: space.total_bytes,
            available_inodes: space.available_inodes,
            total_inodes: space.total_inodes,
            direct_read_bytes: traffic.direct_read_bytes,
            direct_write_bytes: traffic.direct_write_bytes,
            through_mds_read_bytes: traffic.through_mds_read_bytes,
            through_mds_write_bytes: traffic.through_mds_write_bytes,
            repair_bytes: traffic.repair_bytes,
        }
    }
}

impl Report {
    pub fn new(status: StatusResponse) -> Self {
        let fleet = status.fleet.unwrap_or_default();
        let mut mds: Vec<_> = status.mds.into_iter().map(Mds::new).collect();
        mds.sort_by(|a, b| a.host.cmp(&b.host));
        let mut warnings: Vec<_> = match status.leader {
            Some(_) => mds.iter().filter_map(Mds::warning).collect(),
            None => {
                let troubled = mds.iter().filter(|mds| mds.trouble.is_some());
                let why = why_no_leader(status.cluster != 0, &mds);
                [why]
                    .into_iter()
                    .chain(troubled.filter_map(Mds::warning))
                    .collect()
            }
        };
        if status.metadata_is_full {
            warnings.push(
                "the metadata servers' disks are full, so nothing new can be created; \
                 delete files, or give those servers more room"
                    .into(),
            );
        }
        warnings.extend(status.troubles);
        let healthy = warnings.is_empty() && fleet.healthy;
        let state = match healthy {
            _ if status.leader.is_none() || fleet.unavailable_groups > 0 => State::Unavailable,
            true => State::Healthy,
            false => State::Degraded,
        };
        let format = (status.leader.as_ref()).map(|_| Format::new(status.format).number());
        let supported = (mds.iter().filter_map(|mds| mds.format))
            .chain(fleet.ds.iter().map(|ds| ds.format))
            .max();
        if status.leader.is_some() && mds.len() == 2 {
            warnings.push(
                "with 2 metadata servers, losing either stops the cluster; \
                 add a third with `weft mds --join`"
                    .into(),
            );
        }
        warnings.extend(fleet.warnings);
        warnings.extend(status.client_warnings);
        let mut report = Self {
            summary: String::new(),
            clients: status.clients,
            requests: status.requests,
            groups: fleet.groups,
            unavailable_groups: fleet.unavailable_groups,
            cluster: format!("{:016x}", status.cluster),
            healthy,
            state,
            format,
            pending_format: supported.filter(|_| format.is_some() && supported > format),
            metadata_is_full: status.metadata_is_full,
            degraded_groups: fleet.degraded_groups,
            waiting_groups: fleet.waiting_groups,
            converting_groups: fleet.converting_groups,
            damaged_files: fleet.damaged_files,
            stale_files: fleet.stale_files,
            scrub_age_seconds: fleet.scrub_age_seconds,
            scrub_interval_seconds: fleet.scrub_interval_seconds,
            leader: status.leader.map(|leader| host(&leader, port::MDS_GRPC)),
            term: status.term,
            mds,
            ds: fleet.ds.into_iter().map(Ds::new).collect(),
            repairing_groups: fleet.repairing_groups,
            repair_remaining_bytes: fleet.repair_remaining_bytes,
            rebalancing: fleet.rebalancing,
            warnings,
        };
        report.summary = report.summarize();
        report.warnings.extend(report.upgrade_notice());
        report
    }

    /// What is left to do for a pending upgrade, as a warning. It does not count against health.
    pub fn upgrade_notice(&self) -> Option<String> {
        let pending = self.pending_format?;
        let servers = (self.mds.iter().map(|mds| (&mds.host, mds.format)))
            .chain(self.ds.iter().map(|ds| (&ds.host, ds.format)));
        let behind = servers.filter(|(_, format)| *format < Some(pending));
        let behind: Vec<_> = behind.map(|(host, _)| host.as_str()).collect();
        let remedy = match &behind[..] {
            [] => "run `weft upgrade`, after which the release before cannot come back".into(),
            hosts => format!(
                "start the new release on {}, then run `weft upgrade`",
                hosts.join(", ")
            ),
        };
        Some(format!(
            "an upgrade to format {pending} is pending; {remedy}"
        ))
    }

    fn summarize(&self) -> String {
        let down = |kind, count| match count {
            0 => None,
            1 => Some(format!("1 {kind} server")),
            _ => Some(format!("{count} {kind} servers")),
        };
        let mds_down = self.mds.iter().filter(|mds| mds.state == "down").count();
        let ds_down = self.ds.iter().filter(|ds| ds.state == "down").count();
        let absent = [down("metadata", mds_down), down("data", ds_down)];
        let absent = Vec::from_iter(absent.into_iter().flatten()).join(" and ");
        match mds_down + ds_down {
            _ if self.leader.is_none() => "Not serving: there is no leader, and clients wait.",
            _ if self.healthy => "Healthy: every server is up and every copy is in sync.",
            _ if self.ds.is_empty() => "Serving, but there is no data server.",
            _ if self.unavailable_groups > 0 => "Serving in part: some data is out of reach.",
            1 => return format!("Serving, but {absent} is down."),
            2.. => return format!("Serving, but {absent} are down."),
            0 if self.metadata_is_full => "Degraded: there is no room for more metadata.",
            0 if self.ds.iter().any(|ds| ds.trouble.is_some()) => "Degraded: a disk is failing.",
            0 if self.repairing_groups == 0 && self.degraded_groups > 0 => {
                "Degraded: some data has lost a copy."
            }
            0 if self.repairing_groups == 0 => "Serving, but not healthy.",
            0 if self.rebalancing => "Serving, and spreading data over the servers.",
            0 => "Serving, and bringing copies up to date.",
        }
        .into()
    }
}

fn why_no_leader(is_founded: bool, mds: &[Mds]) -> String {
    let voters = mds.iter().filter(|mds| mds.role != "learner");
    let (up, down): (Vec<_>, Vec<_>) = voters.partition(|mds| mds.state == "up");
    let down: Vec<_> = down.iter().map(|mds| &*mds.host).collect();
    let (up, total) = (up.len(), up.len() + down.len());
    if !is_founded {
        "the metadata server is not in a cluster yet; \
         start every server of its --peers, or the one in its --join"
            .into()
    } else if 2 * up > total {
        "the metadata servers are electing a leader; try again in a few seconds".into()
    } else {
        format!(
            "no quorum: {up} of {total} metadata servers are up and {} are needed; \
             start or reconnect {}, or see `weft restore` if they are gone for good",
            total / 2 + 1,
            down.join(", ")
        )
    }
}
