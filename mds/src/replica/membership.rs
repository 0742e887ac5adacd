//! Changing who the metadata servers are and which of them leads, and reporting on them.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::Status;
use weft_proto::{
    control::{
        self,
        v1::{MdsRole, MdsStatus, Member, Roster, StatusResponse},
    },
    format::Format,
    id::Generation,
    net::{Address, port},
};

use super::{Lead, Leader, Replica, Ticket, driver::Driver, handle::stopped, roster};

const MEMBERS_MAX: usize = 9;
/// Long enough for a handover that fails, and the election after it.
const HANDOVER_WAIT: Duration = Duration::from_secs(10);

/// The cluster as the driver sees it.
pub(super) struct Report {
    /// The applied one.
    pub roster: Roster,
    pub term: u64,
    pub is_full: bool,
    pub members: Vec<MdsStatus>,
}

impl Report {
    fn find(&self, address: &str) -> Result<&MdsStatus, Status> {
        let wanted = Address::parse(address, port::MDS_GRPC)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let is_wanted = |member: &&MdsStatus| {
            member.address == wanted.to_string() || format!("{:016x}", member.id) == wanted.host
        };
        self.members.iter().find(is_wanted).ok_or_else(|| {
            let known: Vec<&str> = self.members.iter().map(|m| &*m.address).collect();
            Status::not_found(format!(
                "{wanted} is not a metadata server of this cluster; name one of {}",
                known.join(", ")
            ))
        })
    }
}

/// Proposes `changed`, which must be an edited copy of the applied roster. That it is still the
/// newest shows that no other change is under way, as Raft requires.
pub(super) fn propose(leader: &Leader, mut changed: Roster) -> Result<Ticket, Status> {
    let (is_newest, ticket) = leader.transact(|txn| {
        let newest = roster::TABLE.get(txn, &());
        let is_newest = newest.is_some_and(|newest| newest.version == changed.version);
        if is_newest {
            changed.version += 1;
            roster::TABLE.put(txn, &(), &changed);
        }
        is_newest
    })?;
    // The caller tries again, as it would during an election.
    is_newest
        .then_some(ticket)
        .ok_or_else(|| control::not_leader(None))
}

impl Replica {
    /// Adds a learner, in place of any member that had its address.
    pub(super) async fn admit(&self, id: u64, address: String) -> Result<(), Status> {
        let leader = self.leader()?;
        let supported = match self.hello(&address).await {
            Ok(hello) if hello.id == id => Format::new(hello.format),
            Ok(_) => {
                return Err(Status::failed_precondition(format!(
                    "the leader finds another server at {address}; correct --advertise"
                )));
            }
            Err(status) => {
                let cause = status.message();
                return Err(Status::aborted(format!("the leader says: {cause}")));
            }
        };
        let report = self.ask(|driver| driver.report()).await?;
        let mut changed = report.roster;
        if supported < Format::new(changed.format) {
            return Err(Status::failed_precondition(format!(
                "the cluster has format {}, newer than format {supported} of this server; \
                 upgrade weft",
                changed.format
            )));
        }
        if roster::member(&changed, id).is_some() {
            return Ok(());
        }
        let mut same_address = report.members.iter().filter(|m| m.address == address);
        if let Some(old) = same_address.find(|member| member.id != self.id()) {
            tracing::warn!("{address} has lost its directory; rebuilding it as a new member");
            changed.members.retain(|member| member.id != old.id);
        }
        if changed.members.len() >= MEMBERS_MAX {
            return Err(Status::failed_precondition(format!(
                "the cluster has {MEMBERS_MAX} metadata servers; first use `weft remove-mds`"
            )));
        }
        changed.members.push(Member {
            id,
            address,
            voter: false,
        });
        propose(&leader, changed)?.await?;
        Ok(())
    }

    /// Removes a member, and says how many voters are left. A leader that is to go hands over, and
    /// sends the caller to its successor.
    pub(crate) async fn remove(&self, address: &str) -> Result<usize, Status> {
        let leader = self.leader()?;
        let report = self.ask(|driver| driver.report()).await?;
        let id = report.find(address)?.id;
        let mut changed = report.roster.clone();
        changed.members.retain(|member| member.id != id);
        let voters = roster::voters(&changed).count();
        if voters == 0 {
            return Err(Status::failed_precondition(format!(
                "{address} is the only voter; first add another with `weft mds --join`"
            )));
        }
        // A leader that has just been elected has yet to hear from some that are up.
        let probed = self.status(false).await?.mds;
        let is_up = |id| {
            probed
                .iter()
                .any(|member| member.id == id && member.reachable)
        };
        if !roster::has_quorum(&changed, is_up) {
            return Err(Status::failed_precondition(format!(
                "without {address}, too few metadata servers would be up for a quorum; \
                 first start or remove those that are down"
            )));
        }
        if id == self.id() {
            return Err(control::not_leader(Some(&self.hand_over(None).await?)));
        }
        propose(&leader, changed)?.await?;
        // Until a majority has stored the change as committed, it could need the removed server's vote.
        leader.run(roster::announce).await?;
        self.flush().await?;
        Ok(voters)
    }

    /// Hands over to the voter at `address`, or to the fittest, and gives the new leader's address.
    pub(crate) async fn transfer(&self, address: Option<&str>) -> Result<String, Status> {
        self.leader()?;
        let report = self.ask(|driver| driver.report()).await?;
        let heir = address.map(|address| report.find(address)).transpose()?;
        if heir.is_some_and(|heir| heir.id == self.id()) {
            return Ok(self.address.to_string());
        }
        let leader = self.hand_over(heir.map(|heir| heir.id)).await?;
        if leader == *self.address || heir.is_some_and(|heir| heir.address != leader) {
            return Err(Status::aborted(format!(
                "the handover did not finish, and {leader} was elected; try again"
            )));
        }
        Ok(leader)
    }

    pub(super) async fn hand_over(&self, to: Option<u64>) -> Result<String, Status> {
        let old = self.leader()?.term;
        self.ask(move |driver: &mut Driver| driver.hand_over(to))
            .await??;
        let mut standing = self.standing.clone();
        let elected = standing.wait_for(|standing| standing.lead.term() > Some(old));
        let elected = timeout(HANDOVER_WAIT, elected).await;
        let standing = elected.map_err(|_| control::not_leader(None))?;
        Ok(match &standing.map_err(|_| stopped())?.lead {
            Lead::Elsewhere(_, address) => address.to_string(),
            _ => self.address.to_string(),
        })
    }

    /// The metadata servers as this node sees them. It `leads` if a quorum has just said so.
    pub(crate) async fn status(&self, leads: bool) -> Result<StatusResponse, Status> {
        if self.standing.borrow().is_damaged {
            return Err(self.in_quarantine());
        }
        if self.roster().is_none() {
            return Ok(StatusResponse::default());
        }
        let report = self.ask(|driver| driver.report()).await?;
        let complete = async |mut member: MdsStatus| {
            if !leads {
                // Only a leader hears from everyone.
                let hello = self.hello(&member.address).await;
                let hello = hello.ok().filter(|hello| hello.id == member.id);
                member.reachable = hello.is_some();
                member.format = hello.map_or(0, |hello| hello.format.max(1));
            } else if member.id == self.id() {
                member.set_role(MdsRole::Leader);
            }
            member
        };
        let outsider = self.outsider.lock().clone().filter(|_| leads);
        let generation = Generation(report.roster.generation);
        Ok(StatusResponse {
            cluster: report.roster.cluster,
            generation: generation.0,
            metadata_is_full: report.is_full,
            format: Format::new(report.roster.format).number(),
            leader: leads.then(|| self.address.to_string()),
            term: report.term.saturating_sub(generation.floor()),
            troubles: Vec::from_iter(outsider),
            mds: join_all(report.members.into_iter().map(complete)).await,
            ..StatusResponse::default()
        })
    }
}
