//! `weft status`.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tonic::{Code, Status};
use weft_proto::{
    control::v1::{StatusRequest, StatusResponse, admin_client::AdminClient},
    net::Address,
    report::Report,
};

use crate::{
    admin::{self, Admin},
    terminal,
    units::{self, show_size},
};

const WAIT_INTERVAL: Duration = Duration::from_millis(250);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Once one server has reported that there is no leader, how long the others have to know better.
const SECOND_OPINION_TIMEOUT: Duration = Duration::from_secs(1);

/// Show the cluster's health; exits 0 if it serves requests
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Wait this long for the cluster to be healthy, and exit 1 if it is not
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let (admin, began) = (args.admin.connect()?, Instant::now());
    let report = loop {
        let report = ask(&admin).await.map(Report::new);
        let is_healthy = report.as_ref().is_ok_and(|report| report.healthy);
        if is_healthy || began.elapsed() >= args.wait.unwrap_or_default() {
            break report?;
        }
        tokio::time::sleep(WAIT_INTERVAL).await;
    };
    if args.json {
        terminal::json(&report)?;
    } else {
        print(&report)?;
    }
    match report.leader {
        Some(_) if args.wait.is_none() || report.healthy => Ok(()),
        Some(_) => Err(anyhow!("the cluster is still not healthy after --wait")),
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

fn print(report: &Report) -> Result<()> {
    outln!("{}", report.summary)?;
    match report.format {
        Some(format) => outln!("State: {}. Format: {format}.", report.state.name())?,
        None => outln!("State: {}.", report.state.name())?,
    }
    outln!()?;
    let rows = report
        .mds
        .iter()
        .map(|mds| [&mds.host, mds.state, mds.role].map(String::from));
    terminal::table(["METADATA SERVER", "STATE", "ROLE"], rows)?;
    if !report.ds.is_empty() {
        outln!()?;
        print_data_servers(report)?;
    }
    if report.repairing_groups > 0 {
        let work = if report.rebalancing {
            "Rebalancing"
        } else {
            "Repairing"
        };
        let (groups, bytes) = (
            report.repairing_groups,
            show_size(report.repair_remaining_bytes),
        );
        outln!()?;
        outln!("{work} {groups} replica group(s), with {bytes} left to copy.")?;
    }
    if report.converting_groups > 0 {
        let groups = report.converting_groups;
        outln!()?;
        outln!("Bringing {groups} replica group(s) up to the new format.")?;
    }
    // Without a leader, the first warning is the command's error.
    let warnings = &report.warnings[usize::from(report.leader.is_none())..];
    if !warnings.is_empty() {
        outln!()?;
        for warning in warnings {
            outln!("Warning: {warning}")?;
        }
    }
    Ok(())
}

fn print_data_servers(report: &Report) -> Result<()> {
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
    let rows = report.ds.iter().map(|ds| {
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
            match ds.trouble {
                Some(_) if ds.state != "down" => "faulty".into(),
                _ => ds.state.into(),
            },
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
