//! A mounted file system: names and attributes.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use parking_lot::Mutex;
use weft_proto::{env::Env, nfs4::*, rpc::IO_BYTES_MAX};

use crate::{
    Compound, Entry, Error, Options, Result, Session, Stat, compound::bytes, layout::Pnfs,
};

const ROLES: u32 = exchange::USE_NON_PNFS | exchange::USE_PNFS_MDS | exchange::USE_PNFS_DS;
const SYMLINKS_MAX: usize = 40;
const READDIR_BYTES: u32 = 128 << 10;
/// What the rest of a READ or WRITE may take of a session's sizes.
const HEADER_BYTES: u32 = 1024;

/// A handle to a server's file system.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Mount>);

pub(crate) struct Mount {
    pub session: Session,
    root: Fh,
    /// The most data in one READ or WRITE.
    pub io_bytes: u32,
    /// Absent if layouts are refused or not on offer.
    pub pnfs: Option<Pnfs>,
    /// Each open file has an open-owner to itself. These are free, and so is any from the count on.
    pub owners: Mutex<(Vec<u64>, u64)>,
    pub direct_bytes: AtomicU64,
    pub through_mds_bytes: AtomicU64,
}

/// The file data that a client has read and written, by path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub direct_bytes: u64,
    pub through_mds_bytes: u64,
}

/// Where a path leads. `dir` and `name` mean nothing if it leads to a directory.
#[derive(Clone, Debug)]
pub struct Place {
    pub dir: Fh,
    pub name: Bytes,
    pub found: Option<Stat>,
}

impl Client {
    /// Connects to the server that has these `HOST:PORT` addresses.
    pub async fn connect(env: &Env, addresses: &[impl ToString], options: Options) -> Result<Self> {
        let layouts = options.layouts;
        let session = Session::connect(env, addresses, options).await?;
        if session.server().flags & ROLES == exchange::USE_PNFS_DS {
            // The server forgets the session by itself if this fails.
            let _ = session.destroy().await;
            let names: Vec<_> = addresses.iter().map(ToString::to_string).collect();
            return Err(Error::DataServer(names.join(",")));
        }
        let wanted = [attr::MAXREAD, attr::MAXWRITE, attr::FS_LAYOUT_TYPES];
        let response = session
            .run(Compound::root().get_fh().get_attr(&wanted))
            .await?;
        let attrs = Attrs::decode(response.get_attr()?)?;
        let fore = session.granted().fore;
        let room = fore
            .max_request
            .min(fore.max_response)
            .saturating_sub(HEADER_BYTES);
        let stated = [attrs.maxread, attrs.maxwrite]
            .into_iter()
            .flatten()
            .filter(|&bytes| bytes > 0);
        let io_bytes = stated.fold(room.clamp(1, IO_BYTES_MAX).into(), u64::min) as u32;
        let offered = attrs
            .fs_layout_types
            .unwrap_or_default()
            .contains(&LAYOUT_FILES);
        let mount = Arc::new(Mount {
            session,
            root: response.get_fh()?.clone(),
            io_bytes: 1 << io_bytes.ilog2(),
            pnfs: (layouts && offered).then(Pnfs::default),
            owners: Mutex::default(),
            direct_bytes: AtomicU64::new(0),
            through_mds_bytes: AtomicU64::new(0),
        });
        let weak = Arc::downgrade(&mount);
        mount
            .session
            .on_callback(move |op| Self(weak.upgrade().ok_or(Status::Delay)?).obey(op));
        Ok(Self(mount))
    }

    /// Ends the client's sessions, so that servers need not wait for its lease to run out.
    pub async fn disconnect(self) -> Result<()> {
        if let Some(pnfs) = &self.0.pnfs {
            pnfs.disconnect().await;
        }
        self.session().destroy().await
    }

    /// The session with the metadata server, for operations that have no method here.
    pub fn session(&self) -> &Session {
        &self.0.session
    }

    pub fn root(&self) -> &Fh {
        &self.0.root
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            direct_bytes: self.0.direct_bytes.load(Relaxed),
            through_mds_bytes: self.0.through_mds_bytes.load(Relaxed),
        }
    }

    pub async fn stat(&self, fh: &Fh) -> Result<Stat> {
        self.stat_after(Compound::at(fh)).await
    }

    /// Looks up one name, or `..`, and follows no link.
    pub async fn lookup(&self, dir: &Fh, name: impl AsRef<[u8]>) -> Result<Stat> {
        let op = match name.as_ref() {
            b".." => Op::LookupP,
            name => Op::Lookup(bytes(name)),
        };
        self.stat_after(Compound::at(dir).op(op)).await
    }

    /// Finds a path from the root, following symbolic links.
    pub async fn resolve(&self, path: impl AsRef<[u8]>) -> Result<Stat> {
        Ok(self.locate(path).await?.found.ok_or(Status::NoEnt)?)
    }

    /// Finds where a path leads, following symbolic links. Its last name need not exist.
    pub async fn locate(&self, path: impl AsRef<[u8]>) -> Result<Place> {
        let names = |path: &[u8]| {
            path.rsplit(|&byte| byte == b'/')
                .map(bytes)
                .collect::<Vec<_>>()
        };
        let root = self.stat(self.root()).await?;
        let mut place = Place {
            dir: root.fh.clone(),
            name: Bytes::new(),
            found: Some(root.clone()),
        };
        let (mut ahead, mut links) = (names(path.as_ref()), 0);
        while let Some(name) = ahead.pop() {
            let here = place.found.as_ref().ok_or(Status::NoEnt)?;
            if !here.is_dir() {
                return Err(Status::NotDir.into());
            }
            if name.is_empty() || name == "." || (name == ".." && here.fh == root.fh) {
                continue;
            }
            let dir = here.fh.clone();
            match self.lookup(&dir, &name).await {
                Ok(link) if link.kind == FileType::Symlink => {
                    links += 1;
                    if links > SYMLINKS_MAX {
                        return Err(Error::SymlinkLoop);
                    }
                    let target = self.read_link(&link.fh).await?;
                    if target.starts_with(b"/") {
                        place.found = Some(root.clone());
                    }
                    ahead.extend(names(&target));
                }
                Ok(found) => {
                    place = Place {
                        dir,
                        name,
                        found: Some(found),
                    }
                }
                Err(Error::Status(Status::NoEnt)) => {
                    place = Place {
                        dir,
                        name,
                        found: None,
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(place)
    }

    pub async fn read_link(&self, fh: &Fh) -> Result<Bytes> {
        Ok(self
            .session()
            .run(Compound::at(fh).op(Op::ReadLink))
            .await?
            .read_link()?
            .clone())
    }

    /// Every entry of a directory, in the server's order.
    pub async fn list(&self, dir: &Fh) -> Result<Vec<Entry>> {
        let max_count = READDIR_BYTES.min(self.0.io_bytes);
        let (cookie, verifier, attrs) = (0, [0; 8], Stat::ATTRS);
        let mut args = ReadDirArgs {
            cookie,
            verifier,
            dir_count: max_count,
            max_count,
            attrs,
        };
        let mut entries = Vec::new();
        loop {
            let response = self
                .session()
                .run(Compound::at(dir).op(Op::ReadDir(args.clone())))
                .await?;
            let page = response.read_dir()?;
            for entry in &page.entries {
                entries.push(Entry {
                    name: entry.name.clone(),
                    stat: Stat::decode_listed(&entry.attrs)?,
                });
            }
            match page.entries.last() {
                _ if page.eof => return Ok(entries),
                Some(last) => (args.cookie, args.verifier) = (last.cookie, page.verifier),
                None => return Err(Error::Protocol("READDIR makes no progress".to_owned())),
            }
        }
    }

    pub async fn mkdir(&self, dir: &Fh, name: impl AsRef<[u8]>, mode: u32) -> Result<Fh> {
        self.create(dir, name, CreateKind::Directory, mode).await
    }

    pub async fn symlink(
        &self,
        dir: &Fh,
        name: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> Result<Fh> {
        self.create(dir, name, CreateKind::Symlink(bytes(target)), 0o777)
            .await
    }

    pub async fn link(&self, file: &Fh, dir: &Fh, name: impl AsRef<[u8]>) -> Result<()> {
        self.run(
            Compound::at(file)
                .save_fh()
                .put_fh(dir)
                .op(Op::Link(bytes(name))),
        )
        .await
    }

    /// Removes a file or an empty directory.
    pub async fn remove(&self, dir: &Fh, name: impl AsRef<[u8]>) -> Result<()> {
        self.run(Compound::at(dir).remove(name)).await
    }

    pub async fn rename(
        &self,
        from_dir: &Fh,
        from: impl AsRef<[u8]>,
        to_dir: &Fh,
        to: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.run(
            Compound::at(from_dir)
                .save_fh()
                .put_fh(to_dir)
                .rename(from, to),
        )
        .await
    }

    /// Reads any attributes, by number.
    pub async fn get_attr(&self, fh: &Fh, numbers: &[u32]) -> Result<Attrs> {
        let response = self
            .session()
            .run(Compound::at(fh).get_attr(numbers))
            .await?;
        Ok(Attrs::decode(response.get_attr()?)?)
    }

    pub async fn set_attr(&self, fh: &Fh, attrs: &Attrs) -> Result<()> {
        let ops = Compound::at(fh).set_attr(Stateid::ANONYMOUS, attrs);
        self.run(ops).await
    }

    pub(crate) async fn run(&self, ops: Compound) -> Result<()> {
        self.session().run(ops).await.map(drop)
    }

    async fn create(
        &self,
        dir: &Fh,
        name: impl AsRef<[u8]>,
        kind: CreateKind,
        mode: u32,
    ) -> Result<Fh> {
        let ops = Compound::at(dir).create(name, kind, mode).get_fh();
        Ok(self.session().run(ops).await?.get_fh()?.clone())
    }

    async fn stat_after(&self, ops: Compound) -> Result<Stat> {
        Stat::decode(
            self.session()
                .run(ops.op(Op::GetAttr(Stat::ATTRS)))
                .await?
                .get_attr()?,
        )
    }
}
