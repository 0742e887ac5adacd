//! Answering the admin verbs that set exports and quotas.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{self, sharing_server::Sharing},
    id::{DsId, FileId},
};

use super::{Service, Step};
use crate::{
    error::Error,
    exports::{self, MAX_EXPORTS, MAX_RULES_PER_EXPORT, Rule},
    fleet,
    fs::{
        self, Inode, Name, User,
        attributes::{Changes, NewMode},
        directory,
        namespace::{self, New, Place},
        quota::{self, TREES, Tree, TreeId},
        volume::ROOT_MODE,
    },
    replica::Deposed,
    server::Reigns,
};

/// How many exports, or quotas, one reply covers.
const PAGE: usize = 128;

const MAX_PATH_BYTES: usize = 4096;

/// The mode of the directories that are made above a new one.
const PARENT_MODE: u32 = 0o755;

/// How long setting a quota waits for the count, and how often it looks.
const COUNT_WAIT: Duration = Duration::from_secs(10);
const COUNT_LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// The `Sharing` gRPC service.
pub(crate) struct SharingService(pub(crate) Reigns);

type Reply<T> = tonic::Result<Response<T>>;

impl SharingService {
    /// Runs a step that does all or nothing.
    async fn run<T>(&self, run: impl FnOnce(&mut Step<'_, '_>) -> tonic::Result<T>) -> Reply<T> {
        let service = &self.0.current()?.service;
        let result = service.run(|step| step.attempt(run)).await?;
        result.map(Response::new)
    }

    /// The same, and then has every data server ask afresh what clients may do.
    async fn change<T>(&self, run: impl FnOnce(&mut Step<'_, '_>) -> tonic::Result<T>) -> Reply<T> {
        let reply = self.run(run).await?;
        self.0.current()?.service.drop_all_grants().await?;
        Ok(reply)
    }
}

#[tonic::async_trait]
impl Sharing for SharingService {
    async fn add_export(&self, request: Request<v1::AddExportRequest>) -> Reply<v1::Export> {
        self.change(|step| step.add_export(request.into_inner()))
            .await
    }

    async fn remove_export(
        &self,
        request: Request<v1::RemoveExportRequest>,
    ) -> Reply<v1::RemoveExportReply> {
        self.change(|step| step.remove_export(request.get_ref()))
            .await
    }

    async fn list_exports(
        &self,
        request: Request<v1::ListExportsRequest>,
    ) -> Reply<v1::ListExportsReply> {
        self.run(|step| {
            let exports = step.service.exports.lock();
            let after = FileId(request.get_ref().after());
            let page: Vec<_> = exports.list(after).take(PAGE).collect();
            Ok(v1::ListExportsReply {
                next: page.last().map(|(directory, _)| directory.0),
                exports: page.into_iter().map(|(_, export)| export).collect(),
            })
        })
        .await
    }

    async fn set_quota(&self, request: Request<v1::SetQuotaRequest>) -> Reply<v1::ListQuotasReply> {
        let service = &self.0.current()?.service;
        self.run(|step| step.set_quota(request.get_ref())).await?;
        service.quota_begun.notify_one();
        let deadline = Instant::now() + COUNT_WAIT;
        while service.leader.run(|txn| quota::is_counting(txn)).await? && Instant::now() < deadline
        {
            sleep(COUNT_LOOK_INTERVAL).await;
        }
        self.change(|step| step.list_one_quota(&request.get_ref().path))
            .await
    }

    async fn remove_quota(
        &self,
        request: Request<v1::RemoveQuotaRequest>,
    ) -> Reply<v1::RemoveQuotaReply> {
        self.run(|step| {
            step.quota_at(&request.get_ref().path)?.dissolve(step.txn);
            Ok(v1::RemoveQuotaReply {})
        })
        .await
    }

    async fn list_quotas(
        &self,
        request: Request<v1::ListQuotasRequest>,
    ) -> Reply<v1::ListQuotasReply> {
        let v1::ListQuotasRequest { after, path } = request.into_inner();
        self.run(|step| match path {
            Some(path) => step.list_one_quota(&path),
            None => Ok(step.list_quotas(after.map(TreeId))),
        })
        .await
    }
}

impl Service {
    /// Returns once no data server acts on a grant from before the call.
    pub(super) async fn drop_all_grants(&self) -> Result<(), Deposed> {
        let servers = self.run(|step| step.cut_off_all()).await?;
        let dropped = join_all(servers.into_iter().map(|id| self.fleet.grants_dropped(id)));
        tokio::select! {
            biased;
            () = self.env.stopped() => Err(Deposed),
            _ = dropped => Ok(()),
        }
    }
}

fn shown(path: &Bytes) -> impl std::fmt::Display {
    String::from_utf8_lossy(path)
}

fn failure(path: &Bytes, error: Error) -> Status {
    Status::failed_precondition(format!("{}: {error}", shown(path)))
}

fn describe_quota(tree: &Tree, path: Bytes) -> Option<v1::Quota> {
    Some(v1::Quota {
        path,
        directory: tree.directory?.0,
        max_bytes: tree.max_bytes,
        max_files: tree.max_files,
        used_bytes: tree.used.bytes,
        used_files: tree.used.files,
    })
}

impl Step<'_, '_> {
    /// Has every data server drop its grants at its next heartbeat. Gives the servers.
    pub(super) fn cut_off_all(&self) -> Vec<DsId> {
        let servers = fleet::nfs_addresses(self.txn).into_iter().map(|(id, _)| id);
        servers
            .inspect(|id| self.service.fleet.cut_off(*id))
            .collect()
    }

    /// The directory at a path, which is made first if need be and `create` says so.
    fn directory_at(&mut self, path: &Bytes, create: bool) -> tonic::Result<Inode> {
        if !path.starts_with(b"/") || path.len() > MAX_PATH_BYTES {
            return Err(Status::invalid_argument(format!(
                "give a path from the cluster's root, such as /projects/a, of at most \
                 {MAX_PATH_BYTES} bytes"
            )));
        }
        let names: Vec<Bytes> = fs::components(&fs::as_meant(self.txn, path)).collect();
        let mut walk = || {
            let mut here = self.inode(FileId::ROOT)?;
            for (depth, name) in (1..).zip(&names) {
                let (name, user) = (&Name::new(name.clone())?, &User::ROOT);
                let mode = if depth == names.len() {
                    ROOT_MODE
                } else {
                    PARENT_MODE
                };
                here = match directory::find(self.txn, &here, name, user)? {
                    Some(file) => self.inode(file)?,
                    None if create => self.make_directory(here.id, name, mode)?,
                    None => return Err(Error::NotFound),
                };
            }
            here.require_directory().map(|()| here)
        };
        walk().map_err(|error| match error {
            Error::NotFound => Status::not_found(format!(
                "{}: {error}; give a path from the cluster's root, not from a mount point",
                shown(path)
            )),
            error => failure(path, error),
        })
    }

    fn make_directory(
        &mut self,
        directory: FileId,
        name: &Name,
        mode: u32,
    ) -> Result<Inode, Error> {
        let changes = Changes {
            mode: Some(NewMode::whole(mode)),
            ..Changes::default()
        };
        let (place, new) = (Place { directory, name }, New::Directory);
        Ok(namespace::create(self.txn, place, new, &changes, &User::ROOT, self.now)?.0)
    }

    fn add_export(&mut self, request: v1::AddExportRequest) -> tonic::Result<v1::Export> {
        let v1::Export { path, rules: added } = request.export.unwrap_or_default();
        if !(1..=MAX_RULES_PER_EXPORT).contains(&added.len()) {
            return Err(Status::invalid_argument(format!(
                "give from 1 to {MAX_RULES_PER_EXPORT} networks"
            )));
        }
        let directory = self.directory_at(&path, request.create)?.id;
        let mut rules = self.service.exports.lock().stored(directory);
        if rules.is_empty() && self.service.exports.lock().is_full() {
            return Err(Status::resource_exhausted(format!(
                "there are already {MAX_EXPORTS} exports, which is the limit"
            )));
        }
        for rule in &added {
            let rule = Rule::parse(rule).map_err(Status::invalid_argument)?;
            rules.retain(|kept| kept.network != rule.network);
            rules.push(rule);
        }
        if rules.len() > MAX_RULES_PER_EXPORT {
            return Err(Status::resource_exhausted(format!(
                "an export can have at most {MAX_RULES_PER_EXPORT} rules"
            )));
        }
        self.store_export(&path, rules)?;
        Ok(self.service.exports.lock().describe(directory))
    }

    fn remove_export(
        &mut self,
        v1::RemoveExportRequest { path, networks }: &v1::RemoveExportRequest,
    ) -> tonic::Result<v1::RemoveExportReply> {
        let missing = |what: &str| {
            Status::not_found(format!(
                "{} has no rule {what}; `weft export ls` lists them",
                shown(path)
            ))
        };
        let directory = self.directory_at(path, false)?.id;
        let stored = self.service.exports.lock().stored(directory);
        let mut kept = if networks.is_empty() {
            Vec::new()
        } else {
            stored.clone()
        };
        for network in networks {
            let network = exports::parse_network(network).map_err(Status::invalid_argument)?;
            if !stored.iter().any(|rule| rule.network == network) {
                return Err(missing(&format!("for {network} that can be removed")));
            }
            kept.retain(|rule| rule.network != network);
        }
        if stored.is_empty() {
            return Err(missing("that can be removed"));
        }
        let rules_removed = (stored.len() - kept.len()) as u32;
        self.store_export(path, kept)?;
        Ok(v1::RemoveExportReply { rules_removed })
    }

    /// This changes the memory, so it comes last in its step.
    fn store_export(&mut self, path: &Bytes, rules: Vec<Rule>) -> tonic::Result<()> {
        let path = &fs::as_meant(self.txn, path);
        let line = self.service.exports.lock().store(self.txn, path, rules);
        self.service.exports_version.fetch_add(1, Relaxed);
        // Clients cache names and permissions until a directory changes.
        for directory in line.map_err(|error| failure(path, error))? {
            if let Ok(mut directory) = self.inode(directory) {
                directory.note_modified(self.now);
                directory.save(self.txn);
            }
        }
        tracing::info!("changed the export {:?}", String::from_utf8_lossy(path));
        Ok(())
    }

    fn quota_at(&mut self, path: &Bytes) -> tonic::Result<Tree> {
        let directory = self.directory_at(path, false)?;
        Tree::at(self.txn, &directory).ok_or_else(|| {
            Status::not_found(format!(
                "{} has no quota of its own; `weft quota ls` lists them",
                shown(path)
            ))
        })
    }

    fn set_quota(&mut self, request: &v1::SetQuotaRequest) -> tonic::Result<()> {
        let directory = self.directory_at(&request.path, request.create)?;
        let mut tree = Tree::at(self.txn, &directory)
            .unwrap_or_else(|| Tree::begin(self.txn, directory, self.now.generation));
        tree.max_bytes = request.bytes.map_or(tree.max_bytes, |limit| limit.value);
        tree.max_files = request.files.map_or(tree.max_files, |limit| limit.value);
        tree.save(self.txn);
        Ok(())
    }

    fn list_one_quota(&mut self, path: &Bytes) -> tonic::Result<v1::ListQuotasReply> {
        Ok(v1::ListQuotasReply {
            quotas: Vec::from_iter(describe_quota(&self.quota_at(path)?, path.clone())),
            next: None,
            counting: quota::is_counting(self.txn),
        })
    }

    fn list_quotas(&self, after: Option<TreeId>) -> v1::ListQuotasReply {
        let page = TREES.scan(self.txn, &(), after.as_ref(), PAGE);
        let tops: Vec<FileId> = page.iter().filter_map(|(_, tree)| tree.directory).collect();
        let mut paths = fs::paths_of(self.txn, &tops);
        let describe = |(_, tree): &(TreeId, Tree)| {
            describe_quota(
                tree,
                paths.remove(&tree.directory?).unwrap_or_default().into(),
            )
        };
        v1::ListQuotasReply {
            quotas: page.iter().filter_map(describe).collect(),
            next: page.last().map(|(id, _)| id.0),
            counting: quota::is_counting(self.txn),
        }
    }
}
