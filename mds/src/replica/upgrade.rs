//! Raising the cluster's format, once no server would be left behind.

use futures_util::future::join_all;
use tonic::Status;
use weft_proto::{
    control::v1::{DsState, DsStatus, MdsStatus, UpgradeResponse},
    format::Format,
};

use super::{Replica, membership, roster};

impl Replica {
    /// Gives the cluster this program's newest format, if every server supports it.
    pub(crate) async fn upgrade(&self, ds: &[DsStatus]) -> Result<UpgradeResponse, Status> {
        let leader = self.leader()?;
        let report = self.ask(|driver| driver.report()).await?;
        let from = Format::new(report.roster.format);
        if from < Format::NEWEST {
            let mds = join_all(report.members.iter().map(|it| self.obstacle(it))).await;
            let obstacles = mds.into_iter().chain(ds.iter().map(ds_obstacle));
            let obstacles: Vec<String> = obstacles.flatten().collect();
            if !obstacles.is_empty() {
                return Err(Status::failed_precondition(format!(
                    "the cluster stays at format {from}: {}",
                    obstacles.join("; ")
                )));
            }
            // The proposal fails if a member has joined since the report.
            let mut raised = report.roster;
            raised.format = Format::NEWEST.number();
            membership::propose(&leader, raised)?.await?;
        }
        leader.run(roster::announce).await?;
        Ok(UpgradeResponse {
            from: from.number(),
            to: Format::NEWEST.number(),
        })
    }

    /// Asks afresh, since the server may have just gone back to an earlier release.
    async fn obstacle(&self, member: &MdsStatus) -> Option<String> {
        let host = &member.address;
        match self.hello(host).await {
            Ok(hello) if hello.id == member.id => {
                too_old("metadata", host, Format::new(hello.format))
            }
            _ => Some(format!(
                "metadata server {host} is down, so start it or run `weft remove-mds {host}`"
            )),
        }
    }
}

fn ds_obstacle(ds: &DsStatus) -> Option<String> {
    let host = &ds.address;
    if ds.state() == DsState::Down || ds.format == 0 {
        return Some(format!(
            "data server {host} is down or has yet to report, so start it or run \
             `weft remove-ds {host} --lost`"
        ));
    }
    too_old("data", host, Format::new(ds.format))
}

fn too_old(kind: &str, host: &str, supported: Format) -> Option<String> {
    (supported < Format::NEWEST).then(|| {
        format!(
            "{kind} server {host} supports only format {supported}, so restart it with this release"
        )
    })
}
