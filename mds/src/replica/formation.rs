//! How a node comes to belong to a cluster, and finds out that it no longer does.
//!
//! A cluster is founded only when every one of `--peers` answers that it belongs to none, and then
//! by the one with the lowest id. Every other node starts blank and is sent a snapshot. So a node
//! whose directory was emptied never founds a rival: it has a new id, and joins under that.

use std::{collections::BTreeSet, io, iter, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};
use weft_proto::{
    complaint::Complaint,
    control::{
        self, Leaders,
        v1::{HelloRequest, HelloResponse, JoinRequest, Member, Roster, peer_client::PeerClient},
    },
    format::Format,
};

use super::{
    Fault, Lead, Replica,
    log::Point,
    mark::{Mark, Stored},
    roster,
    storage::{Storage, damaged},
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(1);
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause between attempts to find a cluster.
const SEARCH_PAUSE: Duration = Duration::from_millis(200);
/// The pause between looks around by a member that has no leader.
const SURVEY_PAUSE: Duration = Duration::from_secs(1);
/// A member that has just started looks around this often with the shorter pause, to learn of its
/// peers' logs before it votes.
const EARLY_SURVEYS: u32 = 5;
const TWIN_WAIT: Duration = Duration::from_secs(3);
const ACQUAINTANCES_MAX: usize = 16;

/// The gRPC addresses through which a node finds its cluster. With none it founds its own.
#[derive(Clone, Default)]
pub struct Seeds {
    /// All the founders, this node among them.
    pub peers: Vec<String>,
    /// Members of a running cluster. With any, this node founds none.
    pub join: Vec<String>,
}

impl Seeds {
    fn all(&self) -> Vec<String> {
        [&self.peers[..], &self.join].concat()
    }
}

type Answers = Vec<(String, Result<HelloResponse, Status>)>;

/// What a look around has found.
struct Company {
    /// The other nodes of this cluster that answered.
    fellows: Vec<HelloResponse>,
    /// One of `--peers` that is no member, and belongs elsewhere.
    outsider: Option<Fault>,
}

impl Replica {
    pub(super) async fn hello(&self, address: &str) -> Result<HelloResponse, Status> {
        if *address == *self.address {
            return self.introduce();
        }
        let mut client = PeerClient::new(self.env.channel(address));
        match timeout(HELLO_TIMEOUT, client.hello(HelloRequest {})).await {
            Ok(answer) => Ok(answer?.into_inner()),
            Err(_) => Err(Status::unavailable(format!("{address} does not answer"))),
        }
    }

    /// A damaged node must not pass for one that belongs to no cluster, lest others found a new one.
    pub(super) fn introduce(&self) -> Result<HelloResponse, Status> {
        let standing = self.standing.borrow();
        if standing.is_damaged {
            return Err(self.in_quarantine());
        }
        Ok(HelloResponse {
            id: standing.id,
            address: self.address.to_string(),
            roster: standing.roster.clone(),
            format: roster::FORMAT,
            last: standing.last,
        })
    }

    pub(super) fn acquaint<'a>(&self, addresses: impl IntoIterator<Item = &'a str>) {
        let mut known = self.acquaintances.lock();
        for address in addresses.into_iter().filter(|address| !address.is_empty()) {
            known.retain(|old| old != address);
            known.push_back(address.to_owned());
            if known.len() > ACQUAINTANCES_MAX {
                known.pop_front();
            }
        }
    }

    /// Every other address at which a node with no roster might find its cluster.
    pub(super) fn contacts(&self, seeds: &Seeds) -> BTreeSet<String> {
        let known = self.acquaintances.lock().clone();
        let all = seeds.all().into_iter().chain(known);
        all.filter(|address| **address != *self.address).collect()
    }

    /// A directory that starts at another address has moved, or else is a copy. This fails if the
    /// newest roster has this node's id at an address where a server of that id runs.
    async fn rule_out_a_twin(&self, answers: &Answers) -> Result<(), Fault> {
        let (id, ours) = (self.id(), self.roster().unwrap_or_default());
        let theirs = (answers.iter()).filter_map(|(_, it)| it.as_ref().ok()?.roster.as_ref());
        let is_kin = |it: &&Roster| (it.cluster, it.generation) == (ours.cluster, ours.generation);
        let newest = theirs.filter(is_kin).max_by_key(|roster| roster.version);
        let newest = newest
            .filter(|it| it.version > ours.version)
            .unwrap_or(&ours);
        let Some(Member { address, .. }) = roster::member(newest, id) else {
            return Ok(());
        };
        if address.is_empty() || **address == *self.address {
            return Ok(());
        }
        let is_twin = |hello: HelloResponse| hello.id == id && hello.address == *address;
        if !self.hello(address).await.is_ok_and(is_twin) {
            return Ok(());
        }
        Err(match self.is_listed_in(newest) {
            true => Fault::Damaged(damaged(format!("the directory is a copy of {address}'s"))),
            false => Fault::Twin(address.clone()),
        })
    }

    fn is_listed_in(&self, roster: &Roster) -> bool {
        (roster.members.iter()).any(|member| *member.address == *self.address)
    }

    async fn survey(&self, addresses: Vec<String>) -> Answers {
        let ask = async |address: String| {
            let answer = self.hello(&address).await;
            (address, answer)
        };
        join_all(addresses.into_iter().map(ask)).await
    }

    /// Waits until this node belongs to a cluster, and gives its store.
    pub(super) async fn affiliate(
        &self,
        storage: &Storage,
        stored: Stored,
        seeds: &Seeds,
    ) -> Result<Stored, Fault> {
        if stored.mark.cluster != 0 {
            // In another member's place, it gives the server whose id it has some time to start.
            let (place, began) = (roster::member(&stored.roster, self.id()), Instant::now());
            let is_misplaced = place.is_some_and(|place| *place.address != *self.address)
                && self.is_listed_in(&stored.roster);
            self.rule_out_a_twin(&Vec::new()).await?;
            while is_misplaced && began.elapsed() < TWIN_WAIT {
                sleep(SEARCH_PAUSE).await;
                self.rule_out_a_twin(&Vec::new()).await?;
            }
            // A lone voter would serve at once, so it first makes sure that it is meant to be alone.
            if roster::has_quorum(&stored.roster, |id| id == self.id()) {
                let company = self.judge(&self.survey(seeds.all()).await, seeds)?;
                company.outsider.map_or(Ok(()), Err)?;
            }
            return Ok(stored);
        }
        let mut complaint = Complaint::default();
        let roster = loop {
            let answers = match seeds.all() {
                none if none.is_empty() => vec![(String::new(), self.introduce())],
                addresses => self.survey(addresses).await,
            };
            match self.choose(&answers, seeds)? {
                Ok(roster) => break roster,
                Err(reason) => complaint.make(reason),
            }
            sleep(SEARCH_PAUSE).await;
        };
        let (storage, mark) = (storage.clone(), stored.mark);
        Ok((self.env.blocking(move || enrol(&storage, mark, &roster))).await?)
    }

    /// The cluster to found, or without members the one to join, or why there is none yet.
    fn choose(&self, answers: &Answers, seeds: &Seeds) -> Result<Result<Roster, String>, Fault> {
        let hellos = || {
            answers
                .iter()
                .filter_map(|(_, answer)| answer.as_ref().ok())
        };
        let mut rosters: Vec<_> = hellos().filter_map(|hello| hello.roster.as_ref()).collect();
        if rosters.iter().any(|roster| self.is_listed_in(roster)) {
            let listing = rosters.iter().filter(|roster| self.is_listed_in(roster));
            let clusters = BTreeSet::from_iter(listing.map(|roster| roster.cluster));
            rosters.retain(|roster| clusters.contains(&roster.cluster));
        }
        if rosters.iter().any(|it| it.cluster != rosters[0].cluster) {
            return Ok(Err(
                "waiting, since the servers in --peers or --join belong to different clusters; \
                 name only those of one, or stop the others"
                    .into(),
            ));
        }
        let rosters = rosters.into_iter();
        if let Some(found) = rosters.max_by_key(|roster| (roster.generation, roster.members.len()))
        {
            return Ok(Ok(Roster {
                cluster: found.cluster,
                generation: found.generation,
                ..Roster::default()
            }));
        }
        let failures = || {
            answers
                .iter()
                .filter_map(|(_, answer)| answer.as_ref().err())
        };
        if let Some(status) = failures().find(|status| status.code() == Code::Unauthenticated) {
            return Err(Fault::Refused(status.message().to_owned()));
        }
        if let Some(status) = failures().next() {
            return Ok(Err(format!(
                "waiting for the other metadata servers: {}",
                control::reason(status)
            )));
        }
        if !seeds.join.is_empty() {
            return Ok(Err(
                "waiting for a server named by --join to be in a cluster".into(),
            ));
        }
        let ids: BTreeSet<u64> = hellos().map(|hello| hello.id).collect();
        if !ids.contains(&self.id()) || ids.len() != answers.len() {
            return Err(Fault::BadPeers);
        }
        if ids.first() != Some(&self.id()) {
            return Ok(Err(
                "waiting for another of --peers to found the cluster".into()
            ));
        }
        let founder = |hello: &HelloResponse| Member {
            id: hello.id,
            address: hello.address.clone(),
            voter: true,
        };
        let supported = hellos().map(|hello| Format::new(hello.format)).min();
        Ok(Ok(Roster {
            cluster: self.env.random().max(1),
            generation: 0,
            version: 1,
            members: hellos().map(founder).collect(),
            format: supported.unwrap_or(Format::NEWEST).number(),
        }))
    }

    /// Looks around whenever there is no leader. Returns if this node has no place in the cluster.
    pub(super) async fn keep_in_touch(&self, seeds: &Seeds) -> Fault {
        let mut complaint = Complaint::default();
        let mut seeds_agree = seeds.all().iter().all(|seed| **seed == *self.address);
        let mut pauses = iter::repeat_n(SEARCH_PAUSE, EARLY_SURVEYS as usize);
        let mut is_starting = true;
        loop {
            if seeds_agree {
                let mut standing = self.standing.clone();
                let _ = standing.wait_for(|s| s.lead == Lead::Unknown).await;
            }
            let members = self.roster().unwrap_or_default().members;
            let others = members.iter().filter(|member| member.id != self.id());
            let addresses: BTreeSet<String> = others
                .map(|m| m.address.clone())
                .chain(seeds.all())
                .collect();
            let answers = self.survey(addresses.into_iter().collect()).await;
            let Company { fellows, outsider } = match self.judge(&answers, seeds) {
                Ok(company) => company,
                Err(fault) => return fault,
            };
            // Once a server has settled in, what another machine runs is no reason to stop it.
            let is_settled = members.len() > 1 || !is_starting && self.lead() != Lead::Unknown;
            seeds_agree = (seeds_agree || !fellows.is_empty()) && outsider.is_none();
            match outsider {
                Some(fault) if fellows.is_empty() && !is_settled => return fault,
                outsider => self.note_outsider(outsider),
            }
            for fellow in fellows {
                let _ = self.tell(move |driver| driver.meet(&fellow)).await;
            }
            if let Err(fault) = self.rule_out_a_twin(&answers).await {
                return fault;
            }
            if members.is_empty() && self.lead() == Lead::Unknown {
                match self.ask_to_join(seeds, &answers).await {
                    Err(status) if status.code() == Code::FailedPrecondition => {
                        return Fault::Refused(status.message().to_owned());
                    }
                    Err(_) if self.is_named_in(&answers) => {}
                    Err(status) => complaint.make(format!("cannot join yet: {}", status.message())),
                    Ok(()) => {}
                }
            }
            let pause = pauses.next();
            is_starting = pause.is_some();
            sleep(pause.unwrap_or(SURVEY_PAUSE)).await;
        }
    }

    fn note_outsider(&self, outsider: Option<Fault>) {
        let (now, mut known) = (outsider.map(|it| it.to_string()), self.outsider.lock());
        if let Some(now) = now.as_ref().filter(|_| now != *known) {
            tracing::warn!("{now}");
        }
        *known = now;
    }

    fn is_named_in(&self, answers: &Answers) -> bool {
        let rosters = answers
            .iter()
            .filter_map(|(_, a)| a.as_ref().ok()?.roster.as_ref());
        (rosters.flat_map(|roster| &roster.members)).any(|member| member.id == self.id())
    }

    /// Fails if the one server that answered cannot be reached by the name that it gives itself.
    /// This node would join, and never be able to answer it.
    async fn check_way_back(&self, answers: &Answers) -> Result<(), Status> {
        let hellos = answers
            .iter()
            .filter_map(|(at, it)| Some((at, it.as_ref().ok()?)));
        let is_alone = |hello: &HelloResponse| {
            (hello.roster.as_ref()).is_some_and(|roster| roster.members.len() == 1)
        };
        for (dialled, hello) in hellos.filter(|(at, it)| **at != it.address && is_alone(it)) {
            if self.hello(&hello.address).await.is_err() {
                return Err(Status::unavailable(format!(
                    "{dialled} calls itself {}, which cannot be reached from here; restart it \
                     with an --advertise that can",
                    hello.address
                )));
            }
        }
        Ok(())
    }

    async fn ask_to_join(&self, seeds: &Seeds, answers: &Answers) -> Result<(), Status> {
        self.check_way_back(answers).await?;
        let request = JoinRequest {
            id: self.id(),
            address: self.address.to_string(),
        };
        let join = |channel| {
            let request = request.clone();
            async move { PeerClient::new(channel).join(request).await.map(drop) }
        };
        (Leaders::new(&self.env, self.contacts(seeds)).call(JOIN_TIMEOUT, join)).await
    }

    /// Fails if an answer shows that this node must stop.
    fn judge(&self, answers: &Answers, seeds: &Seeds) -> Result<Company, Fault> {
        let ours = self.roster().unwrap_or_default();
        let mut fellows = Vec::new();
        let (mut rival, mut outsider) = (None, None);
        let is_member = |address: &str| ours.members.iter().any(|it| it.address == address);
        for (peer, answer) in answers {
            if let Err(status) = answer
                && status.code() == Code::Unauthenticated
                && ours.members.len() == 1
            {
                outsider = Some(Fault::Refused(status.message().to_owned()));
            }
            let Ok(
                hello @ HelloResponse {
                    id,
                    roster: Some(theirs),
                    ..
                },
            ) = answer
            else {
                continue;
            };
            if theirs.cluster != ours.cluster {
                let fault = Fault::OtherCluster {
                    ours: ours.cluster,
                    theirs: theirs.cluster,
                    peer: peer.clone(),
                };
                // If it is in a member's place, it is the peer that has the wrong directory.
                if self.is_listed_in(theirs) || seeds.join.contains(peer) {
                    rival = Some(fault);
                } else if !is_member(peer) && !is_member(&hello.address) {
                    outsider = Some(fault);
                }
            } else if theirs.generation > ours.generation {
                return Err(Fault::Superseded(peer.clone()));
            } else if theirs.generation == ours.generation && *id != self.id() {
                let is_newer = ours.version > 0 && theirs.version >= ours.version;
                if is_newer && roster::member(theirs, self.id()).is_none() {
                    return Err(Fault::Removed);
                }
                fellows.push(hello.clone());
            }
        }
        match rival.filter(|_| fellows.is_empty()) {
            Some(fault) => Err(fault),
            None => Ok(Company { fellows, outsider }),
        }
    }
}

/// Records that the node belongs to `roster`'s cluster. If it has members, that founds it.
fn enrol(storage: &Storage, mut mark: Mark, roster: &Roster) -> io::Result<Stored> {
    if roster.members.is_empty() {
        (mark.cluster, mark.generation) = (roster.cluster, roster.generation);
        return mark.write(&*storage.store, false, iter::empty());
    }
    storage.disk.label(Format::new(roster.format))?;
    tracing::info!("founding cluster {:016x}", roster.cluster);
    // The log starts past its first entry, so that a blank node can only be sent a snapshot.
    let start = Point { index: 1, term: 1 };
    let rows = iter::once(Ok(roster::row(roster)));
    (mark.installing(roster, start)).write(&*storage.store, false, rows)
}
