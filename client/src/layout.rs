//! Layouts, devices and sessions with data servers.
//!
//! A layout is only ever a shortcut: whenever there is none, or it fails, I/O goes through the
//! metadata server. A layout is returned only after the I/O that uses it has ended.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, RwLock, RwLockReadGuard},
    time::{Instant, timeout},
};
use weft_proto::nfs4::*;

use crate::{Client, Compound, Error, Result, Session, callback::agree};

/// How long a file goes without a layout after one was refused or a data server failed.
const LAYOUT_PAUSE: Duration = Duration::from_secs(1);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// At this many devices, they are all forgotten.
const DEVICES_MAX: usize = 1024;

#[derive(Default)]
pub(crate) struct Pnfs {
    /// Each open file's layout, and how many times the file is open.
    files: Mutex<BTreeMap<Fh, (Arc<Held>, usize)>>,
    devices: Mutex<BTreeMap<DeviceId, Arc<Device>>>,
    servers: Mutex<BTreeMap<Vec<SocketAddr>, Arc<DataServer>>>,
}

/// For each stripe index, its server and that server's position in the device.
type Device = Vec<(Arc<DataServer>, usize)>;

pub(crate) struct DataServer {
    addresses: Vec<SocketAddr>,
    session: OnceCell<Session>,
}

impl DataServer {
    pub async fn session(&self, mds: &Session) -> Result<&Session> {
        self.session
            .get_or_try_init(|| Box::pin(mds.connect_data_server(&self.addresses)))
            .await
    }
}

/// A component of a file: a data server, and the handle that it knows the file by.
#[derive(Clone)]
pub(crate) struct Component {
    pub server: Arc<DataServer>,
    pub fh: Fh,
}

impl PartialEq for Component {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.server, &other.server) && self.fh == other.fh
    }
}

/// A sparse layout of a whole file (RFC 5661, section 13.4.2).
pub(crate) struct Stripes {
    writable: bool,
    pub unit: u64,
    first: u64,
    components: Vec<Component>,
}

impl Stripes {
    pub fn component(&self, offset: u64) -> &Component {
        &self.components
            [((offset / self.unit + self.first) % self.components.len() as u64) as usize]
    }
}

/// What the client holds for one file, however many times it is open.
pub(crate) struct Held {
    fh: Fh,
    /// Read-locked by I/O to data servers, and write-locked to get or return the layout.
    state: RwLock<State>,
    /// Set by I/O that finds the layout useless: when a new one may be asked for.
    spoiled: Mutex<Option<Instant>>,
}

#[derive(Default)]
pub(crate) struct State {
    stateid: Option<Stateid>,
    return_on_close: bool,
    stripes: Option<Stripes>,
}

impl Held {
    /// Stops use of the layout after `error` from a data server.
    pub fn spoil(&self, error: &Error) {
        tracing::debug!("going through the metadata server: {error}");
        let outdated = matches!(error.status(), Some(Status::PnfsNoLayout | Status::Stale));
        let pause = if outdated {
            Duration::ZERO
        } else {
            LAYOUT_PAUSE
        };
        *self.spoiled.lock() = Some(Instant::now() + pause);
    }

    pub async fn stateid(&self) -> Option<Stateid> {
        self.state.read().await.stateid
    }

    /// The layout to return with the file's last CLOSE, unless closing returns it anyway.
    pub async fn surrender(&self) -> Option<Stateid> {
        let state = std::mem::take(&mut *self.state.write().await);
        state.stateid.filter(|_| !state.return_on_close)
    }
}

impl Pnfs {
    /// Counts an open of the file.
    pub fn enter(&self, fh: &Fh) -> Arc<Held> {
        let mut files = self.files.lock();
        let (held, opens) = files.entry(fh.clone()).or_insert_with(|| {
            (
                Arc::new(Held {
                    fh: fh.clone(),
                    state: RwLock::default(),
                    spoiled: Mutex::default(),
                }),
                0,
            )
        });
        *opens += 1;
        held.clone()
    }

    /// Counts a close. Returns whether it was the last.
    pub fn leave(&self, fh: &Fh) -> bool {
        let mut files = self.files.lock();
        let last = files.get_mut(fh).is_some_and(|(_, opens)| {
            *opens -= 1;
            *opens == 0
        });
        last && files.remove(fh).is_some()
    }

    pub async fn disconnect(&self) {
        let servers = std::mem::take(&mut *self.servers.lock());
        let sessions = servers.values().filter_map(|server| server.session.get());
        // A data server that misses this forgets the client by itself.
        join_all(sessions.map(|session| timeout(FAREWELL_TIMEOUT, session.destroy()))).await;
    }

    /// The file's layout, which is not returned while the guard lives. `open` is an open stateid.
    pub async fn stripes<'a>(
        &self,
        mds: &Session,
        held: &'a Held,
        open: Stateid,
        write: bool,
    ) -> Option<RwLockReadGuard<'a, Stripes>> {
        let usable = |state: &State| {
            held.spoiled.lock().is_none()
                && state
                    .stripes
                    .as_ref()
                    .is_some_and(|stripes| stripes.writable || !write)
        };
        let paused = || {
            held.spoiled
                .lock()
                .is_some_and(|until| Instant::now() < until)
        };
        if paused() {
            return None;
        }
        let mut state = held.state.read().await;
        if !usable(&state) {
            drop(state);
            let mut exclusive = held.state.write().await;
            if paused() {
                return None;
            }
            if !usable(&exclusive) {
                let iomode = if write { iomode::RW } else { iomode::READ };
                let fetched = Box::pin(self.fetch(mds, held, &mut exclusive, open, iomode)).await;
                *held.spoiled.lock() = None;
                fetched.inspect_err(|error| held.spoil(error)).ok()?;
            }
            state = exclusive.downgrade();
        }
        RwLockReadGuard::try_map(state, |state| state.stripes.as_ref()).ok()
    }

    /// Takes a layout that came with OPEN.
    pub async fn adopt(&self, mds: &Session, held: &Held, granted: &LayoutGetRes) {
        if let Err(error) = self
            .install(mds, held, &mut *held.state.write().await, granted)
            .await
        {
            held.spoil(&error);
        }
    }

    async fn fetch(
        &self,
        mds: &Session,
        held: &Held,
        state: &mut State,
        open: Stateid,
        iomode: u32,
    ) -> Result<()> {
        state.stripes = None;
        // Not retried on DELAY, since the server may be waiting for this layout to be returned.
        let ask = |stateid| mds.send(Compound::at(&held.fh).layout_get(stateid, iomode));
        let mut response = ask(state.stateid.unwrap_or(open)).await?;
        if state.stateid.is_some()
            && let Status::BadStateid
            | Status::OldStateid
            | Status::Expired
            | Status::AdminRevoked
            | Status::DelegRevoked = response.status
        {
            mds.send(state.stateid.take().map(Op::FreeStateid).as_slice())
                .await?;
            response = ask(open).await?;
        }
        self.install(mds, held, state, response.layout_get()?).await
    }

    async fn install(
        &self,
        mds: &Session,
        held: &Held,
        state: &mut State,
        granted: &LayoutGetRes,
    ) -> Result<()> {
        let unusable = || Error::Status(Status::BadLayout);
        *state = State {
            stateid: Some(granted.stateid),
            return_on_close: granted.return_on_close,
            stripes: None,
        };
        let whole = |layout: &&Layout| layout.offset == 0 && layout.length == u64::MAX;
        let layout = granted.layouts.iter().find(whole).ok_or_else(unusable)?;
        let body: FileLayout = layout.content.decode_files()?;
        let unit = u64::from(body.util & layout_util::STRIPE_UNIT_MASK);
        let flags = body.util & (layout_util::DENSE | layout_util::COMMIT_THRU_MDS);
        if unit == 0 || flags != 0 || body.pattern_offset != 0 {
            return Err(unusable());
        }
        let device = self.device(mds, body.device).await?;
        let components = device.iter().map(|(server, position)| {
            let fh = match &body.handles[..] {
                [] => &held.fh,
                [only] => only,
                each => each.get(*position)?,
            };
            Some(Component {
                server: server.clone(),
                fh: fh.clone(),
            })
        });
        state.stripes = Some(Stripes {
            writable: layout.iomode == iomode::RW,
            unit,
            first: body.first_stripe_index.into(),
            components: components.collect::<Option<_>>().ok_or_else(unusable)?,
        });
        Ok(())
    }

    async fn device(&self, mds: &Session, id: DeviceId) -> Result<Arc<Device>> {
        if let Some(device) = self.devices.lock().get(&id) {
            return Ok(device.clone());
        }
        let response = mds.send(Compound::new().get_device_info(id)).await?;
        let body: FileDevice = response.get_device_info()?.address.decode_files()?;
        let device = body.stripe_indices.iter().map(|&position| {
            let addresses = body.servers.get(position as usize)?.iter();
            let addresses: Vec<_> = addresses.filter_map(NetAddr::socket_addr).collect();
            let mut servers = self.servers.lock();
            let server = servers.entry(addresses.clone());
            let server = server.or_insert_with(|| {
                Arc::new(DataServer {
                    addresses,
                    session: OnceCell::new(),
                })
            });
            Some((server.clone(), position as usize))
        });
        let device = device
            .collect::<Option<Device>>()
            .filter(|device| !device.is_empty());
        let device = Arc::new(device.ok_or(Status::BadLayout)?);
        let mut devices = self.devices.lock();
        if devices.len() >= DEVICES_MAX {
            devices.clear();
        }
        devices.insert(id, device.clone());
        // A data server that has moved or gone would otherwise be dialled for ever.
        self.servers
            .lock()
            .retain(|_, server| Arc::strong_count(server) > 1);
        Ok(device)
    }
}

impl Client {
    /// Answers a callback. What it asks for goes on in the background.
    pub(crate) fn obey(&self, op: &CbOp) -> Result<CbRes, Status> {
        match (op, &self.0.pnfs) {
            (CbOp::LayoutRecall(recall), Some(pnfs)) => self.recall(pnfs, &recall.scope)?,
            (CbOp::LayoutRecall(_), None) => return Err(Status::NoMatchingLayout),
            (CbOp::NotifyDeviceId(notices), Some(pnfs)) => {
                for DeviceNotice::Change { device, .. } | DeviceNotice::Delete { device } in notices
                {
                    pnfs.devices.lock().remove(device);
                }
            }
            (CbOp::Recall(recall), _) => {
                let ops = Compound::at(&recall.fh).op(Op::DelegReturn(recall.stateid));
                let session = self.session().clone();
                self.session()
                    .env()
                    .spawn(async move { drop(session.call(ops).await) });
            }
            _ => {}
        }
        agree(op)
    }

    fn recall(&self, pnfs: &Pnfs, scope: &RecallScope) -> Result<(), Status> {
        let files = pnfs.files.lock();
        let (recalled, last): (Vec<_>, _) = match scope {
            RecallScope::File { fh, stateid, .. } => {
                let (held, _) = files.get(fh).ok_or(Status::NoMatchingLayout)?;
                (vec![held.clone()], Compound::at(fh).layout_return(*stateid))
            }
            RecallScope::Fsid(_) | RecallScope::All => {
                let (layout_type, iomode, scope) = (LAYOUT_FILES, iomode::ANY, ReturnScope::All);
                let all = LayoutReturnArgs {
                    reclaim: false,
                    layout_type,
                    iomode,
                    scope,
                };
                let held = files.values().map(|(held, _)| held.clone());
                (held.collect(), Compound::new().op(Op::LayoutReturn(all)))
            }
        };
        let session = self.session().clone();
        self.session().env().spawn(async move {
            let mut states = Vec::new();
            for held in &recalled {
                states.push(held.state.write().await);
            }
            states
                .iter_mut()
                .for_each(|state| **state = State::default());
            if let Err(error) = session.run(last).await {
                tracing::debug!("cannot return a recalled layout: {error}");
            }
        });
        Ok(())
    }
}
