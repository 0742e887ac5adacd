//! Checks the data servers against the metadata, while serving: when asked, and as the scrub.
//!
//! Each group's primary first compares and repairs its copies, and names the components that
//! belong to no file. Then the files are walked, to find components that no copy has at all.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::future::{join_all, try_join_all};
use tokio::{sync::mpsc, time::sleep};
use tonic::Status;
use weft_proto::{
    control::Channel,
    control::v1::{
        CheckReply, CheckRequest, ComponentName, Finding, FsckRequest, MissingRequest,
        RemoveRequest, finding::Kind, inspection_client::InspectionClient, missing_request,
        remove_request,
    },
    id::{DsId, FileId, GroupId},
};

use super::{
    Fleet, Primary, primary,
    topology::{SCRUBS, Scrub},
};
use crate::{
    data::{self, removal::REMOVALS},
    fs,
    replica::Deposed,
};

pub(super) const FILES_PER_STEP: usize = 512;
/// In [`SCRUBS`], the record of the walk over the files, which ends a whole check.
const WHOLE_CHECK: GroupId = GroupId(0);
/// How many damaged files one record remembers for the status.
const DAMAGED_MAX: usize = 256;
/// A primary is asked this often before its group is passed over. That outlasts a failover.
const TRIES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// How often the leader looks whether a scrub is due.
const SCRUB_LOOK: Duration = Duration::from_secs(60);
/// A scrub's pause after each step of the walk.
const SCRUB_WALK_PAUSE: Duration = Duration::from_millis(100);

/// Where findings go: to an admin verb, or else to the log.
pub(super) struct Findings(pub Option<mpsc::Sender<Result<Finding, Status>>>);

impl Findings {
    /// Fails once the verb has gone, which ends the work.
    async fn send(&self, finding: Finding) -> Result<(), Status> {
        let Some(sender) = &self.0 else {
            if finding.kind() != Kind::Progress {
                let (kind, path) = (finding.kind(), String::from_utf8_lossy(&finding.path));
                tracing::warn!(
                    ?kind,
                    finding.file,
                    ?path,
                    finding.detail,
                    "the scrub found something"
                );
            }
            return Ok(());
        };
        let sent = sender.send(Ok(finding)).await;
        sent.map_err(|_| Status::cancelled("the caller has gone"))
    }

    async fn note(&self, kind: Kind, file: u64, detail: String) -> Result<(), Status> {
        self.send(Finding {
            kind: kind.into(),
            file,
            detail,
            ..Finding::default()
        })
        .await
    }
}

struct Check<'a> {
    fleet: &'a Fleet,
    request: FsckRequest,
    findings: &'a Findings,
    /// Set for a scrub, which is paced and passes over groups that were checked since this time.
    scrub_since: Option<u64>,
}

impl Fleet {
    pub(super) async fn fsck(
        &self,
        request: FsckRequest,
        findings: &Findings,
    ) -> Result<(), Status> {
        let check = Check {
            fleet: self,
            request,
            findings,
            scrub_since: None,
        };
        check.run().await
    }

    /// Checks everything once in each interval. A new leader carries on where the last one was.
    pub(super) async fn scrub(self: Arc<Self>) -> Result<(), Deposed> {
        let interval = self.settings.scrub_interval;
        while !interval.is_zero() {
            sleep(interval.min(SCRUB_LOOK)).await;
            let last = self.leader.run(|txn| SCRUBS.get(txn, &WHOLE_CHECK)).await?;
            let Some(last) = last else {
                self.record(WHOLE_CHECK, BTreeSet::new(), true).await?;
                continue;
            };
            let due = last.time.saturating_add(interval.as_secs());
            if self.seconds() >= due {
                let check = Check {
                    fleet: &self,
                    request: FsckRequest::default(),
                    findings: &Findings(None),
                    scrub_since: Some(due),
                };
                check.run().await.map_err(|_| Deposed)?;
            }
        }
        Ok(())
    }

    fn seconds(&self) -> u64 {
        let since = self.env.wall_time().duration_since(SystemTime::UNIX_EPOCH);
        since.unwrap_or_default().as_secs()
    }

    /// Stores what a check found. Only one that read the data counts as a scrub.
    async fn record(
        &self,
        key: GroupId,
        damaged: BTreeSet<u64>,
        is_scrub: bool,
    ) -> Result<(), Deposed> {
        self.leader
            .run(|txn| {
                let old = SCRUBS.get(txn, &key).map(|old| old.time);
                let scrub = Scrub {
                    time: old.filter(|_| !is_scrub).unwrap_or(self.seconds()),
                    damaged_files: damaged.into_iter().take(DAMAGED_MAX).collect(),
                };
                SCRUBS.put(txn, &key, &scrub);
            })
            .await
    }

    /// Sends a finding, with its path, for each of the files that still exists.
    pub(super) async fn name(
        &self,
        kind: Kind,
        files: &[FileId],
        findings: &Findings,
    ) -> Result<(), Status> {
        for files in files.chunks(FILES_PER_STEP) {
            let step = self.leader.run(|txn| {
                let mut files = files.to_vec();
                files.retain(|&file| data::facts(txn, file).is_some());
                (fs::paths_of(txn, &files), files)
            });
            let (mut paths, files) = step.await?;
            for file in files {
                let finding = Finding {
                    kind: kind.into(),
                    file: file.0,
                    path: paths.remove(&file).unwrap_or_default().into(),
                    ..Finding::default()
                };
                findings.send(finding).await?;
            }
        }
        Ok(())
    }

    /// Makes a call on a data server, for as long as it has a lease.
    async fn inspect<T, F>(
        &self,
        server: &Primary,
        call: impl FnOnce(InspectionClient<Channel>) -> F,
    ) -> Result<T, String>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let host = &server.control_address;
        tokio::select! {
            biased;
            () = self.lease_ended(server.id) => Err(format!("data server {host} is down")),
            reply = call(InspectionClient::new(self.channel(server))) => reply
                .map(tonic::Response::into_inner)
                .map_err(|status| format!("data server {host}: {}", status.message())),
        }
    }
}

impl Check<'_> {
    async fn run(&self) -> Result<(), Status> {
        let fleet = self.fleet;
        let queues = fleet.leader.run(|txn| {
            let is_done = |id| {
                SCRUBS
                    .get(txn, id)
                    .zip(self.scrub_since)
                    .is_some_and(|(it, since)| it.time >= since)
            };
            let mut queues = BTreeMap::<u64, Vec<GroupId>>::new();
            let topology = fleet.topology(txn);
            for (id, group) in topology.groups.iter().filter(|(id, _)| !is_done(id)) {
                queues.entry(group.primary).or_default().push(*id);
            }
            queues
        });
        try_join_all(
            queues
                .await?
                .into_values()
                .map(|groups| self.groups(groups)),
        )
        .await?;
        let (mut damaged, mut after) = (BTreeSet::new(), Some(FileId(0)));
        let mut silent = BTreeSet::new();
        while let Some(start) = after {
            after = self.files(start, &mut damaged, &mut silent).await?;
            if self.scrub_since.is_some() {
                sleep(SCRUB_WALK_PAUSE).await;
            }
        }
        Ok(fleet
            .record(WHOLE_CHECK, damaged, !self.request.quick)
            .await?)
    }

    /// Checks groups that share a primary, one at a time.
    async fn groups(&self, groups: Vec<GroupId>) -> Result<(), Status> {
        // Once a server has been waited for in vain, its other groups get one try each.
        let (mut tries, mut failures) = (TRIES, BTreeMap::<String, usize>::new());
        for group in groups {
            if let Err(why) = self.group(group, tries).await? {
                *failures.entry(why).or_default() += 1;
                tries = 1;
            }
        }
        for (why, count) in failures {
            let detail = format!("{count} replica group(s): {why}");
            self.findings.note(Kind::Unchecked, 0, detail).await?;
        }
        Ok(())
    }

    /// The inner error says why the group could not be checked.
    async fn group(&self, group: GroupId, tries: u32) -> Result<Result<(), String>, Status> {
        let fleet = self.fleet;
        let mut request = CheckRequest {
            group: group.0,
            after: None,
            verify: !self.request.quick,
            paced: self.scrub_since.is_some(),
            ..CheckRequest::default()
        };
        let (mut damaged, mut failures) = (BTreeSet::new(), 0);
        loop {
            // The walk over the files names what a group without a primary has lost.
            let Some(server) = fleet.leader.run(|txn| primary(txn, group)).await? else {
                return Ok(Ok(()));
            };
            let asked = request.clone();
            let call = |mut client: InspectionClient<_>| async move { client.check(asked).await };
            let reply = match fleet.inspect(&server, call).await {
                Ok(reply) => reply,
                Err(why) if failures + 1 >= tries => return Ok(Err(why)),
                Err(_) => {
                    failures += 1;
                    sleep(RETRY_PAUSE).await;
                    continue;
                }
            };
            self.take(group, &server, &reply).await?;
            damaged.extend(reply.damaged.iter().map(|name| name.file).take(DAMAGED_MAX));
            (request.after, failures) = (reply.next, 0);
            if request.after.is_none() {
                break;
            }
        }
        if request.verify {
            fleet.record(group, damaged, true).await?;
        }
        Ok(Ok(()))
    }

    async fn take(
        &self,
        group: GroupId,
        server: &Primary,
        reply: &CheckReply,
    ) -> Result<(), Status> {
        for versions in reply.versions.chunks(FILES_PER_STEP) {
            self.fleet.leader.room().await;
            let step = self.fleet.leader.run(|txn| {
                for (name, version) in versions.iter().filter_map(|it| it.name.zip(it.version)) {
                    data::record_version(txn, group, name, version.into());
                }
            });
            step.await?;
        }
        for (kind, names) in [
            (Kind::Damaged, &reply.damaged),
            (Kind::Repaired, &reply.repaired),
        ] {
            let files: Vec<_> = names.iter().map(|name| FileId(name.file)).collect();
            self.fleet.name(kind, &files, self.findings).await?;
        }
        if !reply.orphans.is_empty() {
            self.orphans(group, server, reply.orphans.clone()).await?;
        }
        let progress = Finding {
            kind: Kind::Progress.into(),
            components: reply.components,
            bytes: reply.bytes,
            ..Finding::default()
        };
        self.findings.send(progress).await
    }

    async fn orphans(
        &self,
        group: GroupId,
        server: &Primary,
        mut names: Vec<ComponentName>,
    ) -> Result<(), Status> {
        let fleet = self.fleet;
        // The components of a file that was just deleted are on their way out.
        let ((), ticket) = fleet.leader.transact(|txn| {
            let queued =
                |it: &ComponentName| REMOVALS.get(txn, &(group, FileId(it.file), it.stripe));
            names.retain(|name| queued(name) != Some(fleet.leader.generation()));
        })?;
        let stamp = ticket.await?;
        // Or they have gone since the primary saw them.
        let components = names.iter().map(|&name| (group, name));
        let gone = self.missing(server, components).await.unwrap_or_default();
        names.retain(|name| !gone.contains(&name.file));
        let mut kind = Kind::Orphan;
        if self.request.remove_orphans {
            let component = |name: &ComponentName| remove_request::Component {
                file: name.file,
                stripe: name.stripe,
                group: group.0,
            };
            let request = RemoveRequest {
                stamp: Some(stamp.into()),
                components: names.iter().map(component).collect(),
            };
            if fleet.file_data(server).remove(request).await.is_ok() {
                kind = Kind::OrphanRemoved;
            }
        }
        for ComponentName { file, stripe } in names {
            let detail = format!(
                "groups/{group}/{file}.{stripe} on {}",
                server.control_address
            );
            self.findings.note(kind, file, detail).await?;
        }
        Ok(())
    }

    /// The files of those components that no copy in sync has.
    async fn missing(
        &self,
        server: &Primary,
        components: impl Iterator<Item = (GroupId, ComponentName)>,
    ) -> Result<Vec<u64>, String> {
        let component = |(group, name): (GroupId, _)| missing_request::Component {
            group: group.0,
            name: Some(name),
        };
        let request = MissingRequest {
            components: components.map(component).collect(),
        };
        let call = |mut client: InspectionClient<_>| async move { client.missing(request).await };
        Ok(self.fleet.inspect(server, call).await?.files)
    }

    /// Checks that the next few files have their components, and says where to go on.
    async fn files(
        &self,
        after: FileId,
        damaged: &mut BTreeSet<u64>,
        silent: &mut BTreeSet<DsId>,
    ) -> Result<Option<FileId>, Status> {
        let (mut calls, mut missing) = (BTreeMap::new(), BTreeSet::new());
        let step = self.fleet.leader.run(|txn| {
            let ((files, next), topology) = (
                data::files(txn, after, FILES_PER_STEP),
                self.fleet.topology(txn),
            );
            for facts in files {
                let groups = (0..).zip(facts.groups.iter().map(|&group| GroupId(group)));
                for (stripe, group) in
                    groups.filter(|(stripe, _)| facts.recorded >> stripe & 1 == 1)
                {
                    let Some(server) = topology.primary(group) else {
                        missing.insert(facts.file);
                        continue;
                    };
                    let (_, components) = calls.entry(server.id).or_insert((server, Vec::new()));
                    let file = facts.file;
                    components.push((group, ComponentName { file, stripe }));
                }
            }
            next
        });
        let next = step.await?;
        let ask = async |(server, components): (Primary, Vec<_>)| {
            (
                server.id,
                self.missing(&server, components.into_iter()).await,
            )
        };
        for (id, answer) in join_all(calls.into_values().map(ask)).await {
            match answer {
                Ok(files) => missing.extend(files),
                Err(why) if silent.insert(id) => {
                    let detail = format!("whether files have all their components: {why}");
                    self.findings.note(Kind::Unchecked, 0, detail).await?;
                }
                Err(_) => {}
            }
        }
        damaged.extend(
            missing
                .iter()
                .take(DAMAGED_MAX.saturating_sub(damaged.len())),
        );
        let missing: Vec<_> = missing.into_iter().map(FileId).collect();
        self.fleet
            .name(Kind::Damaged, &missing, self.findings)
            .await?;
        Ok(next)
    }
}
