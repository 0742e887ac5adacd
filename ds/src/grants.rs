//! What the metadata leader has allowed each client to do to each file.
//!
//! Invariants:
//! - A grant is void if a fence of its file, or a voiding of all, came after it was asked for.
//! - I/O holds a [`Pass`], which a fence waits for. Nothing that holds one calls the leader.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard};
use weft_proto::{
    control::v1::{GrantReply, GrantRequest, SizeRequest, grants_client::GrantsClient},
    handle::HANDLE_BYTES,
    id::FileId,
    nfs4::{Status, Verifier},
    rpc::{AuthSys, Security},
};

use crate::{
    error::{Error, Result},
    facts::Facts,
    node::{Core, MDS_PATIENCE},
};

/// Beyond these, grants are forgotten and asked for again.
const FILES_MAX: usize = 1 << 16;
const GRANTS_PER_FILE_MAX: usize = 4096;
/// How many of the least recently used files are looked at to find one to forget.
const EVICTION_LOOKS: usize = 16;

/// Who asks, and with what.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Holder {
    /// This server's id for the client.
    pub client: u64,
    pub address: IpAddr,
    pub privileged_port: bool,
    pub security: Security,
    pub uid: Option<u32>,
    pub handle: [u8; HANDLE_BYTES],
    /// None for COMMIT.
    pub stateid: Option<[u8; 12]>,
}

/// A client's claim to do something to a file.
pub(crate) struct Claim<'a> {
    pub file: FileId,
    pub holder: Holder,
    pub owner: &'a Bytes,
    pub verifier: Verifier,
    pub user: Option<&'a AuthSys>,
    /// Where a WRITE ends.
    pub write_end: Option<u64>,
}

pub(crate) struct Grant {
    pub facts: Facts,
    pub write_only: bool,
    /// How far it permits writing, if at all.
    write_limit: Option<u64>,
    /// The file is at least this long.
    size: AtomicU64,
    asked: Moment,
}

/// How many voidings of all grants, and how many fences of one file, there have been.
type Moment = (u64, u64);

#[derive(Default)]
struct FileGrants {
    fences: AtomicU64,
    grants: Mutex<BTreeMap<Holder, Arc<Grant>>>,
    /// Lets a burst of first requests share one question.
    asking: tokio::sync::Mutex<()>,
    io: RwLock<()>,
}

#[derive(Default)]
pub(crate) struct Grants {
    voidings: AtomicU64,
    /// The least recently used first. An entry stays while anybody holds it.
    files: Mutex<LinkedHashMap<FileId, Arc<FileGrants>>>,
}

/// A grant that was valid a moment ago.
pub(crate) struct Permit {
    file: Arc<FileGrants>,
    pub grant: Arc<Grant>,
}

pub(crate) type Pass<'a> = RwLockReadGuard<'a, ()>;

impl Grants {
    pub fn void_all(&self) {
        self.voidings.fetch_add(1, SeqCst);
    }

    /// Waits for the I/O that is under way.
    pub async fn drain_all(&self) {
        let is_held = |file: &&Arc<FileGrants>| Arc::strong_count(file) > 1;
        let held: Vec<_> = self
            .files
            .lock()
            .values()
            .filter(is_held)
            .cloned()
            .collect();
        for file in held {
            drop(file.io.write().await);
        }
    }

    /// Voids the file's grants, also those being asked for, and waits for the I/O under them.
    pub async fn fence(&self, id: FileId) {
        let Some(file) = self.files.lock().get(&id).cloned() else {
            return;
        };
        file.fences.fetch_add(1, SeqCst);
        file.grants.lock().clear();
        drop(file.io.write().await);
        let mut files = self.files.lock();
        if Arc::strong_count(&file) == 2 {
            files.remove(&id);
        }
    }

    fn file(&self, id: FileId) -> Arc<FileGrants> {
        let mut files = self.files.lock();
        if let Some(file) = files.to_back(&id) {
            return file.clone();
        }
        if files.len() >= FILES_MAX {
            let oldest = files.iter().take(EVICTION_LOOKS);
            let unheld = oldest.filter(|(_, file)| Arc::strong_count(file) == 1);
            for id in unheld.map(|(&id, _)| id).collect::<Vec<_>>() {
                files.remove(&id);
            }
        }
        files.entry(id).or_insert_with(Arc::default).clone()
    }

    fn moment(&self, file: &FileGrants) -> Moment {
        (self.voidings.load(SeqCst), file.fences.load(SeqCst))
    }

    fn find(&self, file: &FileGrants, claim: &Claim<'_>) -> Option<Arc<Grant>> {
        // Any of the client's grants permits a COMMIT.
        let stateid = claim.holder.stateid.or(Some([0xff; 12]));
        let last = Holder {
            stateid,
            ..claim.holder
        };
        let (grants, now) = (file.grants.lock(), self.moment(file));
        let mut candidates = grants.range(claim.holder..=last).map(|(_, grant)| grant);
        (candidates.find(|grant| grant.asked == now && claim.write_end <= grant.write_limit))
            .cloned()
    }

    /// Admits one I/O, unless the grant is void by now.
    pub async fn enter<'a>(&self, permit: &'a Permit) -> Result<Pass<'a>> {
        let pass = permit.file.io.read().await;
        let is_valid = permit.grant.asked == self.moment(&permit.file);
        is_valid.then_some(pass).ok_or(Error::Again)
    }
}

impl Grant {
    pub fn size(&self) -> u64 {
        self.size.load(SeqCst)
    }
}

impl Core {
    /// Finds a grant for the claim, asking the leader if need be.
    pub async fn permit(&self, claim: &Claim<'_>) -> Result<Permit> {
        self.check_lease()?;
        let file = self.grants.file(claim.file);
        let grant = match self.grants.find(&file, claim) {
            Some(grant) => grant,
            None => Box::pin(self.obtain(&file, claim)).await?,
        };
        Ok(Permit { file, grant })
    }

    async fn obtain(&self, file: &FileGrants, claim: &Claim<'_>) -> Result<Arc<Grant>> {
        let _turn = file.asking.lock().await;
        if let Some(grant) = self.grants.find(file, claim) {
            return Ok(grant);
        }
        self.check_lease()?;
        let asked = self.grants.moment(file);
        let began = self.env.uptime();
        let reply = self.ask(claim).await?;
        self.see_stamp(reply.stamp)?;
        // So no write is dated before the creation or the truncation that came before its grant.
        self.clock.hear(reply.clock, began, self.env.uptime());
        match Status::from_code(reply.status).unwrap_or(Status::ServerFault) {
            Status::Ok => {}
            Status::Delay | Status::Grace => return Err(Error::Again),
            status => return Err(Error::Refused(status)),
        }
        let facts = Facts::new(reply.facts)?;
        if claim.write_end.is_some() {
            self.pulse.witness(claim.file).await;
        }
        let grant = Arc::new(Grant {
            size: AtomicU64::new(facts.size),
            facts,
            write_only: reply.write_only,
            write_limit: (claim.write_end).map(|_| reply.write_limit.unwrap_or(u64::MAX)),
            asked,
        });
        let mut grants = file.grants.lock();
        if grants.len() >= GRANTS_PER_FILE_MAX {
            grants.clear();
        }
        grants.insert(claim.holder, grant.clone());
        Ok(grant)
    }

    async fn ask(&self, claim: &Claim<'_>) -> Result<GrantReply> {
        let Holder { stateid, .. } = claim.holder;
        let user = claim.user.cloned().unwrap_or_default();
        let request = GrantRequest {
            uid: user.uid,
            gid: user.gid,
            groups: user.groups,
            ds: self.id.0,
            handle: Bytes::copy_from_slice(&claim.holder.handle),
            stateid: stateid.map_or_else(Bytes::new, |it| Bytes::copy_from_slice(&it)),
            client_owner: claim.owner.clone(),
            client_address: claim.holder.address.to_string(),
            client_verifier: u64::from_be_bytes(claim.verifier),
            privileged_port: claim.holder.privileged_port,
            security: claim.holder.security.to_bits(),
            write: claim.write_end.is_some(),
            write_end: claim.write_end.unwrap_or(0),
        };
        let call = |channel| {
            let request = request.clone();
            async move { GrantsClient::new(channel).grant(request).await }
        };
        let reply = self.leaders.call(MDS_PATIENCE, call).await;
        Ok(reply.map_err(|_| Error::Again)?.into_inner())
    }

    /// Asks the leader how long the file is now, and raises the grant's size to that.
    pub async fn refresh_size(&self, grant: &Grant) -> Result<()> {
        let request = SizeRequest {
            file: grant.facts.file,
        };
        let call = |channel| async move { GrantsClient::new(channel).size(request).await };
        let reply = self.leaders.call(MDS_PATIENCE, call).await;
        let reply = reply?.into_inner();
        self.see_stamp(reply.stamp)?;
        let facts = reply.facts.ok_or(Error::Refused(Status::Stale))?;
        if facts.change_number != grant.facts.change_number {
            // The fence that goes with the change is on its way.
            self.grants.fence(FileId(facts.file)).await;
            return Err(Error::Again);
        }
        grant.size.fetch_max(facts.size, SeqCst);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use weft_proto::control::v1::FileFacts;

    use super::*;

    const FILE: FileId = FileId(2);

    /// A grant that is being asked for now, whenever its answer comes.
    fn ask(grants: &Grants) -> Permit {
        let (file, groups) = (grants.file(FILE), vec![1]);
        let facts = FileFacts {
            stripe_unit: 4096,
            groups,
            ..FileFacts::default()
        };
        let grant = Arc::new(Grant {
            facts: Facts::new(Some(facts)).unwrap(),
            write_only: false,
            write_limit: None,
            size: AtomicU64::new(0),
            asked: grants.moment(&file),
        });
        Permit { file, grant }
    }

    #[tokio::test]
    async fn a_grant_that_was_asked_for_before_a_fence_is_void() {
        let grants = Grants::default();
        let before = ask(&grants);
        grants.fence(FILE).await;
        let after = ask(&grants);
        assert!(grants.enter(&before).await.is_err());
        assert!(grants.enter(&after).await.is_ok());
        grants.void_all();
        assert!(grants.enter(&after).await.is_err());
    }

    #[tokio::test]
    async fn every_fence_and_drain_waits_for_the_io_under_way() {
        let grants = Grants::default();
        let permit = ask(&grants);
        let pass = grants.enter(&permit).await.unwrap();
        let (fence, drain) = (|| grants.fence(FILE).boxed(), grants.drain_all().boxed());
        let mut waiters = [fence(), fence(), drain];
        assert!(waiters.iter_mut().all(|it| it.now_or_never().is_none()));
        drop(pass);
        assert!(waiters.into_iter().all(|it| it.now_or_never().is_some()));
    }

    #[test]
    fn files_that_nobody_uses_are_forgotten_at_the_limit() {
        let grants = Grants::default();
        let held = ask(&grants);
        (3..2 * FILES_MAX as u64).for_each(|id| drop(grants.file(FileId(id))));
        assert!(grants.files.lock().len() <= FILES_MAX);
        assert!(Arc::ptr_eq(&grants.file(FILE), &held.file));
    }
}
