//! Checks the data servers against the metadata, while serving.
//!
//! Each group's primary first compares and repairs its copies, and names the components that
//! belong to no file. Then the files are walked, to find components that no copy has at all.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::time::sleep;
use tonic::Status;
use weft_proto::{
    control::Channel,
    control::v1::{
        CheckReply, CheckRequest, ComponentName, FileFacts, Finding, FsckRequest, MissingRequest,
        finding::Kind, inspection_client::InspectionClient, missing_request,
    },
    format::Format,
    id::{DsId, FileId, GroupId},
};

use super::{
    Fleet, Primary,
    findings::{Findings, Verdict},
    primary,
    scrub::{self, Found, OWED, Owed, SCRUBS, WHOLE_CHECK, remember},
};
use crate::{data, fs, store::Txn};

pub(super) const FILES_PER_STEP: usize = 512;
/// The most paths in one request.
const PATHS_MAX: usize = 1024;
/// A primary is asked this often before its group is passed over. That outlasts a failover.
const TRIES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// The pause after each step of a walk that nobody waits for.
const WALK_PAUSE: Duration = Duration::from_millis(100);

/// Why a check runs. One that was not asked for keeps to the background pace.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Task {
    Asked,
    /// It passes over the groups that were checked since this time.
    Scrub(u64),
    Owed,
}

pub(super) struct Check<'a> {
    pub(super) fleet: &'a Fleet,
    pub(super) request: FsckRequest,
    pub(super) findings: &'a Findings,
    task: Task,
    /// The files to check, if not all.
    chosen: Option<BTreeSet<FileId>>,
}

impl Fleet {
    pub(super) async fn fsck(
        &self,
        request: FsckRequest,
        findings: &Findings,
    ) -> Result<(), Status> {
        let mut check = Check::new(self, request, Task::Asked, findings);
        check.chosen = self.leader.run(|txn| choose(txn, &check.request)).await??;
        self.leader.audit().await?;
        if check.request.accept_stale {
            check.expect_stale().await?;
        }
        check.run().await.map(drop)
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

/// The files that the request names, if it names any and can be met.
fn choose(txn: &Txn<'_>, request: &FsckRequest) -> Result<Option<BTreeSet<FileId>>, Status> {
    if request.accept_stale && crate::replica::format(txn) < Format::CHECKED {
        return Err(Status::failed_precondition(
            "--accept-stale needs format 2; run `weft upgrade` first",
        ));
    }
    if request.paths.len() > PATHS_MAX {
        return Err(Status::invalid_argument(format!(
            "give at most {PATHS_MAX} paths at a time"
        )));
    }
    let file = |path: &Bytes| {
        let text = String::from_utf8_lossy(path);
        match fs::resolve(txn, path) {
            Ok(inode) if inode.is_file() => Ok(inode.id),
            Ok(_) => Err(Status::invalid_argument(format!(
                "{text} is not a regular file; name each file, or none for all that are stale"
            ))),
            Err(error) => Err(Status::not_found(format!(
                "{text}: {error}; give a path from the cluster's root, not from a mount point"
            ))),
        }
    };
    let files: BTreeSet<_> = request.paths.iter().map(file).collect::<Result<_, _>>()?;
    Ok(Some(files).filter(|files| !files.is_empty()))
}

impl<'a> Check<'a> {
    pub(super) fn new(
        fleet: &'a Fleet,
        request: FsckRequest,
        task: Task,
        findings: &'a Findings,
    ) -> Self {
        Self {
            fleet,
            request,
            findings,
            task,
            chosen: None,
        }
    }

    /// Gives whether it could check everything.
    pub(super) async fn run(&self) -> Result<bool, Status> {
        let fleet = self.fleet;
        let groups = fleet.leader.run(|txn| self.groups_due(txn)).await?;
        let has_groups = self.groups(groups).await?;
        let is_whole = self.walk().await? && has_groups;
        if self.chosen.is_some() {
            return Ok(is_whole);
        }
        if is_whole && !self.request.quick {
            let now = fleet.seconds();
            (fleet
                .leader
                .run(|txn| scrub::amend(txn, WHOLE_CHECK, |it| it.time = now)))
            .await?;
        }
        self.forgotten_groups().await?;
        Ok(is_whole)
    }

    fn groups_due(&self, txn: &Txn<'_>) -> Vec<GroupId> {
        if self.chosen.is_some() {
            let files = self.page(txn, FileId(0)).0.into_iter();
            let groups = BTreeSet::from_iter(files.flat_map(|facts| facts.groups));
            return groups.into_iter().map(GroupId).collect();
        }
        let is_due = |id: &GroupId| match self.task {
            Task::Scrub(since) => SCRUBS.get(txn, id).is_none_or(|it| it.time < since),
            _ => true,
        };
        let topology = self.fleet.topology(txn);
        topology.groups.keys().copied().filter(is_due).collect()
    }

    /// The next few of the files to check, and where to go on from.
    fn page(&self, txn: &Txn<'_>, after: FileId) -> (Vec<FileFacts>, Option<FileId>) {
        let Some(chosen) = &self.chosen else {
            return data::files(txn, after, FILES_PER_STEP);
        };
        let facts = chosen.iter().filter_map(|&file| data::facts(txn, file));
        (facts.collect(), None)
    }

    fn covers(&self, file: u64) -> bool {
        (self.chosen.as_ref()).is_none_or(|chosen| chosen.contains(&FileId(file)))
    }

    /// Comes before any data server accepts a copy, so that none serves a stripe that the leader
    /// still takes for lost, and would not ask about.
    async fn expect_stale(&self) -> Result<(), Status> {
        let (fleet, mut after) = (self.fleet, Some(FileId(0)));
        while let Some(start) = after {
            let step = fleet.leader.run(|txn| {
                let (files, next) = self.page(txn, start);
                let files = files.iter().filter(|facts| !facts.versions.is_empty());
                let mut files = Vec::from_iter(files.map(|facts| FileId(facts.file)));
                files.retain(|&file| data::expect_stale(txn, file));
                (files, next)
            });
            let (files, next) = step.await?;
            (fleet.name(Kind::Accepted.into(), &files, self.findings)).await?;
            after = next;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Checks the groups of each primary in turn, and gives whether it could check them all.
    pub(super) async fn groups(&self, groups: Vec<GroupId>) -> Result<bool, Status> {
        let topology = self
            .fleet
            .leader
            .run(|txn| self.fleet.topology(txn))
            .await?;
        let mut queues = BTreeMap::<_, Vec<_>>::new();
        for id in groups {
            let primary = topology.groups.get(&id).map(|group| group.primary);
            queues.entry(primary).or_default().push(id);
        }
        let outcomes = try_join_all(queues.into_values().map(|it| self.queue(it))).await?;
        Ok(!outcomes.contains(&false))
    }

    async fn queue(&self, groups: Vec<GroupId>) -> Result<bool, Status> {
        // Once a server has been waited for in vain, its other groups get one try each.
        let (mut tries, mut failures) = (TRIES, BTreeMap::<String, usize>::new());
        for group in groups {
            if let Err(why) = self.group(group, tries).await? {
                *failures.entry(why).or_default() += 1;
                tries = 1;
            }
        }
        for (why, count) in &failures {
            let detail = format!("{count} replica group(s): {why}");
            self.findings.note(Kind::Unchecked, 0, detail).await?;
        }
        Ok(failures.is_empty())
    }

    /// The inner error says why the group could not be checked.
    async fn group(&self, group: GroupId, tries: u32) -> Result<Result<(), String>, Status> {
        let fleet = self.fleet;
        let mut request = CheckRequest {
            group: group.0,
            after: None,
            verify: !self.request.quick,
            paced: self.task != Task::Asked,
            accept_stale: self.request.accept_stale,
            files: self.chosen.iter().flatten().map(|file| file.0).collect(),
        };
        let before = |txn: &mut Txn<'_>| (OWED.get(txn, &group), super::epoch(txn, group));
        let (owed, epoch) = fleet.leader.run(before).await?;
        let (mut found, mut failures) = (Found::default(), 0);
        // The walk over the files names what a group without a primary has lost.
        while let Some(server) = fleet.leader.run(|txn| primary(txn, group)).await? {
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
            self.take(group, &server, &reply, &mut found).await?;
            (request.after, failures) = (reply.next, 0);
            if request.after.is_none() {
                break;
            }
        }
        let conclude = |txn: &mut Txn<'_>| {
            self.record(txn, group, found);
            // A primary converts nothing while a member is out of sync.
            let is_paid = |owed: &Owed| !owed.conversion || super::epoch(txn, group) == epoch;
            if let Some(owed) = owed.filter(|owed| self.task == Task::Owed && is_paid(owed)) {
                scrub::pay(txn, group, owed);
            }
        };
        Ok(Ok(fleet.leader.run(conclude).await?))
    }

    /// Any check tells whether a file is stale, but only one that read the data can clear it of
    /// damage, or count as a scrub.
    fn record(&self, txn: &mut Txn<'_>, group: GroupId, found: Found) {
        let has_read = !self.request.quick;
        scrub::amend(txn, group, |record| {
            let is_explained = |it: &u64| found.stale.contains(it) || found.accepted.contains(it);
            (record.damaged_files).retain(|it| !(has_read && self.covers(*it) || is_explained(it)));
            record.damaged_files.extend(found.damaged);
            record.stale_files.retain(|&file| !self.covers(file));
            record.stale_files.extend(found.stale);
            if has_read && self.chosen.is_none() {
                record.time = self.fleet.seconds();
            }
        });
    }

    async fn take(
        &self,
        group: GroupId,
        server: &Primary,
        reply: &CheckReply,
        found: &mut Found,
    ) -> Result<(), Status> {
        self.record_versions(group, reply).await?;
        let files = |names: &[ComponentName]| BTreeSet::from_iter(names.iter().map(|it| it.file));
        let (stale, accepted) = (files(&reply.stale), files(&reply.accepted));
        let damaged = &files(&reply.damaged) - &stale;
        for (verdict, files) in [
            (Kind::Damaged.into(), &damaged),
            (Verdict::STALE, &stale),
            (Kind::Accepted.into(), &accepted),
            (Kind::Repaired.into(), &files(&reply.repaired)),
        ] {
            let files: Vec<_> = files.iter().copied().map(FileId).collect();
            self.fleet.name(verdict, &files, self.findings).await?;
        }
        remember(&mut found.damaged, damaged);
        remember(&mut found.stale, stale);
        remember(&mut found.accepted, accepted);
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

    async fn record_versions(&self, group: GroupId, reply: &CheckReply) -> Result<(), Status> {
        let leader = &self.fleet.leader;
        for versions in reply.versions.chunks(FILES_PER_STEP) {
            leader.room().await;
            let step = leader.run(|txn| {
                for (name, version) in versions.iter().filter_map(|it| it.name.zip(it.version)) {
                    data::record_version(txn, group, name, version.into());
                }
            });
            step.await?;
        }
        for names in reply.accepted.chunks(FILES_PER_STEP) {
            let step = leader.run(|txn| names.iter().for_each(|&it| data::note_accepted(txn, it)));
            step.await?;
        }
        Ok(())
    }

    pub(super) async fn owed_walk(&self, owed: Owed) -> Result<bool, Status> {
        let is_whole = self.walk().await?;
        if is_whole {
            (self
                .fleet
                .leader
                .run(|txn| scrub::pay(txn, WHOLE_CHECK, owed)))
            .await?;
        }
        Ok(is_whole)
    }

    /// Checks that the files have their components, and gives whether every primary answered.
    async fn walk(&self) -> Result<bool, Status> {
        let (mut damaged, mut after) = (BTreeSet::new(), Some(FileId(0)));
        let mut silent = BTreeSet::new();
        while let Some(start) = after {
            after = self.files(start, &mut damaged, &mut silent).await?;
            if self.task != Task::Asked {
                sleep(WALK_PAUSE).await;
            }
        }
        let is_whole = silent.is_empty();
        let conclude = |txn: &mut Txn<'_>| {
            scrub::amend(txn, WHOLE_CHECK, |record| {
                (record.damaged_files).retain(|&file| !(is_whole && self.covers(file)));
                record.damaged_files.extend(damaged);
            });
        };
        self.fleet.leader.run(conclude).await?;
        Ok(is_whole)
    }

    /// The files of those components that no copy in sync has.
    pub(super) async fn missing(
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
            let ((files, next), topology) = (self.page(txn, after), self.fleet.topology(txn));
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
        remember(damaged, missing.iter().copied());
        let missing: Vec<_> = missing.into_iter().map(FileId).collect();
        self.fleet
            .name(Kind::Damaged.into(), &missing, self.findings)
            .await?;
        Ok(next)
    }
}
