//! `weft status`. The fields of [`Report`] are its JSON, which scripts rely on.

use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde::Serialize;
use tonic::{Code, Status};
use weft_proto::{
    control::v1::{
        DsState, DsStatus, MdsRole, MdsStatus, StatusRequest, StatusResponse,
        admin_client::AdminClient,
    },
    net::{Address, port},
};

use crate::{
    admin::{self, Admin},
    terminal,
    units::show_size,
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Once one server has reported that there is no leader, how long the others have to know better.
const SECOND_OPINION_TIMEOUT: Duration = Duration::from_secs(1);
/// A follower of a busy leader is always a few entries behind.
const LAG_ENTRIES_MAX: u64 = 10_000;

/// Show the cluster's health; exits 0 if it serves requests
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let report = Report::new(ask(&args.admin.connect()?).await?);
    if args.json {
        terminal::json(&report)?;
    } else {
        report.print()?;
    }
    match report.leader {
        Some(_) => Ok(()),
        None => Err(anyhow!(
            "the cluster is not serving: {}",
            report.warnings[0]
        )),
    }
}

/// Asks all servers at once, so that one that hangs costs nothing.
async fn ask(admin: &Admin) -> Result<StatusResponse> {
    let ask_one = async |address: &Address| {
        let mut client = AdminClient::new(admin.env.channel(&address.to_string()));
        let reply =
            tokio::time::timeout(ANSWER_TIMEOUT, client.status(StatusRequest::default())).await;
        let silence = || format!("{address} does not answer; check that server and its log");
        reply.unwrap_or_else(|_| Err(Status::unavailable(silence())))
    };
    let mut replies: FuturesUnordered<_> = admin.servers.iter().map(ask_one).collect();
    let (mut leaderless, mut failures) = (Vec::new(), Vec::new());
    loop {
        let patience = if leaderless.is_empty() {
            Duration::MAX
        } else {
            SECOND_OPINION_TIMEOUT
        };
        match tokio::time::timeout(patience, replies.next()).await {
            Ok(Some(Ok(reply))) if reply.get_ref().leader.is_some() => {
                return Ok(reply.into_inner());
            }
            Ok(Some(Ok(reply))) => leaderless.push(reply.into_inner()),
            Ok(Some(Err(status))) => failures.push(status),
            Ok(None) | Err(_) => break,
        }
    }
    let reach = |reply: &StatusResponse| reply.mds.iter().filter(|mds| mds.reachable).count();
    leaderless.into_iter().max_by_key(reach).ok_or_else(|| {
        // A refusal says more than an absence.
        let telling = failures
            .into_iter()
            .min_by_key(|status| status.code() == Code::Unavailable);
        let error = telling.map_or_else(|| anyhow!("none is named"), admin::refusal);
        error.context("no metadata server in --mds answers")
    })
}

#[derive(Serialize)]
struct Report {
    /// Identifiers are strings, since many JSON readers round numbers above 2^53.
    cluster: String,
    healthy: bool,
    leader: Option<String>,
    term: u64,
    mds: Vec<Mds>,
    ds: Vec<Ds>,
    repairing_groups: u32,
    repair_remaining_bytes: u64,
    rebalancing: bool,
    /// Each gives a cause, then a remedy. Without a leader, the first says why.
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Mds {
    id: String,
    host: String,
    role: &'static str,
    state: &'static str,
    lag: u64,
}

#[derive(Serialize)]
struct Ds {
    id: String,
    host: String,
    nfs_address: String,
    zone: Option<String>,
    state: &'static str,
    version: String,
    used_bytes: u64,
    available_bytes: u64,
    total_bytes: u64,
    direct_read_bytes: u64,
    direct_write_bytes: u64,
    through_mds_read_bytes: u64,
    through_mds_write_bytes: u64,
    repair_bytes: u64,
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
        }
    }

    fn warning(&self) -> Option<String> {
        let Self { host, lag, .. } = self;
        let trouble = match (self.state, self.role) {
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
            used_bytes: ds.used_bytes,
            available_bytes: space.available_bytes,
            total_bytes: space.total_bytes,
            direct_read_bytes: traffic.direct_read_bytes,
            direct_write_bytes: traffic.direct_write_bytes,
            through_mds_read_bytes: traffic.through_mds_read_bytes,
            through_mds_write_bytes: traffic.through_mds_write_bytes,
            repair_bytes: traffic.repair_bytes,
        }
    }
}

impl Report {
    fn new(status: StatusResponse) -> Self {
        let fleet = status.fleet.unwrap_or_default();
        let mut mds: Vec<_> = status.mds.into_iter().map(Mds::new).collect();
        mds.sort_by(|a, b| a.host.cmp(&b.host));
        let mut warnings: Vec<_> = match status.leader {
            Some(_) => mds.iter().filter_map(Mds::warning).collect(),
            None => vec![why_no_leader(status.cluster != 0, &mds)],
        };
        let healthy = warnings.is_empty() && fleet.healthy;
        if status.leader.is_some() && mds.len() == 2 {
            warnings.push(
                "with 2 metadata servers, losing either stops the cluster; \
                 add a third with `weft mds --join`"
                    .into(),
            );
        }
        warnings.extend(fleet.warnings);
        Self {
            cluster: format!("{:016x}", status.cluster),
            healthy,
            leader: status.leader.map(|leader| host(&leader, port::MDS_GRPC)),
            term: status.term,
            mds,
            ds: fleet.ds.into_iter().map(Ds::new).collect(),
            repairing_groups: fleet.repairing_groups,
            repair_remaining_bytes: fleet.repair_remaining_bytes,
            rebalancing: fleet.rebalancing,
            warnings,
        }
    }

    fn print(&self) -> Result<()> {
        match (&self.leader, self.healthy) {
            (None, _) => outln!("NOT SERVING: there is no leader, and clients wait.")?,
            (Some(_), true) => outln!("Healthy: every server is up and every copy is in sync.")?,
            (Some(_), false) => outln!("Serving, but not healthy.")?,
        }
        outln!()?;
        let rows = self
            .mds
            .iter()
            .map(|mds| [&mds.host, mds.state, mds.role].map(String::from));
        terminal::table(["METADATA SERVER", "STATE", "ROLE"], rows)?;
        if !self.ds.is_empty() {
            outln!()?;
            self.print_data_servers()?;
        }
        if self.repairing_groups > 0 {
            let work = if self.rebalancing {
                "Rebalancing"
            } else {
                "Repairing"
            };
            let (groups, bytes) = (
                self.repairing_groups,
                show_size(self.repair_remaining_bytes),
            );
            outln!()?;
            outln!("{work} {groups} replica group(s), with {bytes} left to copy.")?;
        }
        // Without a leader, the one warning is the command's error.
        if self.leader.is_some() && !self.warnings.is_empty() {
            outln!()?;
            for warning in &self.warnings {
                outln!("Warning: {warning}")?;
            }
        }
        Ok(())
    }

    fn print_data_servers(&self) -> Result<()> {
        let headings = [
            "DATA SERVER",
            "STATE",
            ">USED",
            ">FREE",
            ">READ",
            ">WRITTEN",
            ">DIRECT",
            "ZONE",
        ];
        let rows = self.ds.iter().map(|ds| {
            let read = ds
                .direct_read_bytes
                .saturating_add(ds.through_mds_read_bytes);
            let written = ds
                .direct_write_bytes
                .saturating_add(ds.through_mds_write_bytes);
            let direct = ds.direct_read_bytes as f64 + ds.direct_write_bytes as f64;
            let share = 100.0 * direct / (read as f64 + written as f64);
            [
                ds.host.clone(),
                ds.state.into(),
                show_size(ds.used_bytes),
                show_size(ds.available_bytes),
                show_size(read),
                show_size(written),
                if share.is_nan() {
                    "-".into()
                } else {
                    format!("{share:.0}%")
                },
                ds.zone.clone().unwrap_or("-".into()),
            ]
        });
        terminal::table(headings, rows)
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
