//! Opening and closing files, and locking them. `io.rs` reads and writes them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use weft_proto::nfs4::*;

use crate::{
    Client, Compound, Result, Stat,
    compound::{bytes, state_owner},
    layout::{Component, Held},
    unstable::Unstable,
};

/// How to open a file.
#[derive(Clone, Copy, Debug)]
pub struct Open {
    /// [`share::READ`], [`share::WRITE`] or [`share::BOTH`].
    pub access: u32,
    /// Make the file, with this mode, if it does not exist.
    pub create: Option<u32>,
    /// With `create`: fail if it exists.
    pub exclusive: bool,
    /// With `create`: empty it if it exists.
    pub truncate: bool,
    /// Ask for a layout in the same request, and not at the first I/O.
    pub eager_layout: bool,
}

impl Open {
    pub const READ: Self = Self {
        access: share::READ,
        create: None,
        exclusive: false,
        truncate: false,
        eager_layout: true,
    };
    /// Reads and writes an existing file.
    pub const WRITE: Self = Self {
        access: share::BOTH,
        ..Self::READ
    };
    /// Reads and writes a file that is made if need be.
    pub const CREATE: Self = Self {
        create: Some(0o644),
        ..Self::WRITE
    };
    /// Reads and writes a file that must not exist yet.
    pub const CREATE_NEW: Self = Self {
        exclusive: true,
        ..Self::CREATE
    };

    fn how(self) -> Option<CreateHow> {
        let attrs = Attrs {
            mode: Some(self.create?),
            size: self.truncate.then_some(0),
            ..Attrs::default()
        };
        let how = if self.exclusive {
            CreateHow::Guarded
        } else {
            CreateHow::Unchecked
        };
        Some(how(attrs.encode()))
    }
}

/// An open file, which is also one owner of byte-range locks. Tasks may share it.
///
/// Dropping it without [`File::close`] commits nothing and leaves it open on the server.
pub struct File {
    pub(crate) client: Client,
    fh: Fh,
    owner: u64,
    pub(crate) stateid: Stateid,
    /// Absent without pNFS, and once the file is closed.
    pub(crate) layout: Option<Arc<Held>>,
    /// The lock stateid. It is held across a locking call, which may make it.
    locks: tokio::sync::Mutex<Option<Stateid>>,
    /// A length that the file is known to have had.
    pub(crate) size_seen: AtomicU64,
    /// The end of what data servers took and the metadata server has not been told of.
    pub(crate) unreported_end: AtomicU64,
    /// A write's target is a component, or else the metadata server.
    pub(crate) unstable: Mutex<Unstable<Option<Component>>>,
    /// Writes share this. Sending lost writes again has it alone.
    pub(crate) writing: tokio::sync::RwLock<()>,
    pub(crate) committing: tokio::sync::Mutex<()>,
}

impl Client {
    pub async fn open(&self, dir: &Fh, name: impl AsRef<[u8]>, open: Open) -> Result<File> {
        self.open_claim(dir, Claim::Null(bytes(name)), open).await
    }

    pub async fn open_handle(&self, fh: &Fh, open: Open) -> Result<File> {
        self.open_claim(fh, Claim::Fh, open).await
    }

    async fn open_claim(&self, at: &Fh, claim: Claim, open: Open) -> Result<File> {
        let owner = {
            let (free, count) = &mut *self.0.owners.lock();
            *count += u64::from(free.is_empty());
            free.pop().unwrap_or(*count)
        };
        let access = open.access | share::WANT_NO_DELEG;
        let mut ops = Compound::at(at)
            .open_with(owner.to_be_bytes(), access, open.how(), claim)
            .get_fh();
        if !open.exclusive {
            ops = ops.get_attr(&[attr::SIZE]);
        }
        let pnfs = self.0.pnfs.as_ref();
        if pnfs.is_some() && open.eager_layout {
            let writes = open.access & share::WRITE != 0;
            ops = ops.layout_get(
                Stateid::CURRENT,
                if writes { iomode::RW } else { iomode::READ },
            );
        }
        // What follows GETFH may fail, and the file is open all the same.
        let response = self.session().call(ops).await?;
        let opened = response
            .open()
            .inspect_err(|_| self.0.owners.lock().0.push(owner))?;
        let fh = response.get_fh()?.clone();
        let size = response
            .get_attr()
            .and_then(Attrs::decode)
            .ok()
            .and_then(|attrs| attrs.size);
        let file = File {
            client: self.clone(),
            layout: pnfs.map(|pnfs| pnfs.enter(&fh)),
            fh,
            owner,
            stateid: opened.stateid.latest(),
            locks: Default::default(),
            size_seen: AtomicU64::new(size.unwrap_or(0)),
            unreported_end: AtomicU64::new(0),
            unstable: Mutex::new(Unstable::new()),
            writing: Default::default(),
            committing: Default::default(),
        };
        if let (Some(pnfs), Some(held), Ok(granted)) = (pnfs, &file.layout, response.layout_get()) {
            pnfs.adopt(self.session(), held, granted).await;
        }
        Ok(file)
    }
}

impl File {
    pub fn fh(&self) -> &Fh {
        &self.fh
    }

    /// The open stateid.
    pub fn stateid(&self) -> Stateid {
        self.stateid
    }

    pub async fn stat(&self) -> Result<Stat> {
        self.client.stat(&self.fh).await
    }

    pub async fn set_len(&self, size: u64) -> Result<()> {
        self.commit().await?;
        let ops = self.at().set_attr(
            self.stateid,
            &Attrs {
                size: Some(size),
                ..Attrs::default()
            },
        );
        self.client.run(ops).await?;
        self.size_seen.store(size, Relaxed);
        Ok(())
    }

    /// Takes a lock, or fails with `DENIED`. A length of `u64::MAX` means "to the end".
    pub async fn lock(&self, kind: LockType, offset: u64, length: u64) -> Result<()> {
        let mut locks = self.locks.lock().await;
        let locker = match *locks {
            Some(lock_stateid) => Locker::Existing {
                lock_stateid,
                lock_seqid: 0,
            },
            None => Locker::New {
                open_seqid: 0,
                open_stateid: self.stateid,
                lock_seqid: 0,
                owner: self.lock_owner(),
            },
        };
        let op = Op::Lock(LockArgs {
            kind,
            reclaim: false,
            offset,
            length,
            locker,
        });
        *locks = Some(
            self.client
                .session()
                .run(self.at().op(op))
                .await?
                .lock()?
                .latest(),
        );
        Ok(())
    }

    /// Commits, so that the next holder sees what was written, and unlocks.
    pub async fn unlock(&self, offset: u64, length: u64) -> Result<()> {
        self.commit().await?;
        match *self.locks.lock().await {
            Some(stateid) => {
                self.client
                    .run(self.at().op(unlock(stateid, offset, length)))
                    .await
            }
            None => Ok(()),
        }
    }

    /// The lock of another owner that would stop this one, if any.
    pub async fn test_lock(
        &self,
        kind: LockType,
        offset: u64,
        length: u64,
    ) -> Result<Option<LockDenied>> {
        let op = Op::LockT(LockTArgs {
            kind,
            offset,
            length,
            owner: self.lock_owner(),
        });
        let response = self.client.session().call(self.at().op(op)).await?;
        match response.detail {
            Some(Detail::Denied(denied)) => Ok(Some(denied)),
            _ => Ok(response.ok().map(|_| None)?),
        }
    }

    /// Commits, gives up locks and closes. The file is closed even if the commit fails.
    pub async fn close(self) -> Result<()> {
        let committed = self.commit().await;
        committed.and(self.abandon().await)
    }

    /// Gives up locks and closes, with no commit.
    pub async fn abandon(mut self) -> Result<()> {
        let session = self.client.session().clone();
        // Locks and a layout that cannot be given up have been revoked, and CLOSE tells the rest.
        if let Some(stateid) = *self.locks.get_mut() {
            session
                .call(
                    self.at()
                        .op(unlock(stateid, 0, u64::MAX))
                        .op(Op::FreeStateid(stateid)),
                )
                .await?;
        }
        if let Some(held) = self.release_layout()
            && let Some(stateid) = held.surrender().await
        {
            session.call(self.at().layout_return(stateid)).await?;
        }
        session.run(self.at().close(self.stateid)).await?;
        self.client.0.owners.lock().0.push(self.owner);
        Ok(())
    }

    pub(crate) fn at(&self) -> Compound {
        Compound::at(&self.fh)
    }

    fn lock_owner(&self) -> StateOwner {
        state_owner(format!("lock {}", self.owner))
    }

    /// Gives the layout if no other open of the file shares it.
    fn release_layout(&mut self) -> Option<Arc<Held>> {
        let held = self.layout.take()?;
        self.client.0.pnfs.as_ref()?.leave(&self.fh).then_some(held)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.release_layout();
    }
}

fn unlock(stateid: Stateid, offset: u64, length: u64) -> Op {
    Op::LockU(LockUArgs {
        kind: LockType::Write,
        seqid: 0,
        stateid,
        offset,
        length,
    })
}
