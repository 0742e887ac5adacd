//! Giving out layouts, and keeping them and their devices true as data servers come and go.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use tokio::time::{sleep, timeout};
use weft_proto::nfs4::{CbOp, DeviceId, DeviceNotice};

use super::{Service, Step};
use crate::{
    data::Content,
    error::Error,
    fleet,
    fs::Inode,
    replica::Deposed,
    state::{
        ClientId, Holdings, STATES, Share, State, StateRef,
        device::{DEVICES, Device, DeviceNumber, SUBSCRIPTIONS, Server},
    },
};

/// How many states one step looks at.
const STATES_PER_STEP: usize = 256;

/// Changes of the fleet come in bursts, and each look reads every state.
const LOOK_GAP: Duration = Duration::from_millis(50);

/// How soon to look again at a stale device that a layout still names.
const RETIRE_INTERVAL: Duration = Duration::from_secs(2);

/// Why there is no layout. The client can always go through the leader instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoLayout {
    /// Not for this file.
    Unavailable,
    /// A data server of the file is away.
    NotNow,
    /// The client has yet to return the layout that it has.
    Recalled,
    Failed(Error),
}

impl From<Error> for NoLayout {
    fn from(error: Error) -> Self {
        if error == Error::Delay {
            Self::NotNow
        } else {
            Self::Failed(error)
        }
    }
}

pub(crate) struct Granted {
    pub(crate) state: StateRef,
    pub(crate) device: DeviceId,
    pub(crate) stripe_unit: u32,
    /// How many different data servers the device lists.
    pub(crate) servers: usize,
}

/// Whether `IP:PORT` would lead a client on another machine back to itself.
pub(crate) fn is_loopback(address: &str) -> bool {
    (address.parse::<SocketAddr>()).is_ok_and(|it| it.ip().to_canonical().is_loopback())
}

impl Step<'_, '_> {
    /// Grants a layout in one mode, for reading or for writing.
    pub(crate) fn layout(
        &mut self,
        client: ClientId,
        is_remote: bool,
        mut inode: Inode,
        mode: Share,
    ) -> Result<Granted, NoLayout> {
        let writes = mode == Share::WRITE;
        // A write must take set-user-id away, and only one through the leader can.
        if !self.service.settings.layouts || writes && inode.privilege_bits() != 0 {
            return Err(NoLayout::Unavailable);
        }
        let holdings = Holdings::load(self.txn, inode.id);
        if writes && !holdings.access_of(client).contains(Share::WRITE) {
            return Err(Error::OpenMode.into());
        }
        let content = self.place(&mut inode)?;
        let (stripe_unit, stripes) = (content.stripe_unit, content.all());
        let device = self.device_of(content).ok_or(NoLayout::Unavailable)?;
        let is_hidden = |server: &&Server| is_remote && is_loopback(&server.address);
        let hidden: Vec<_> = device.servers.iter().filter(is_hidden).collect();
        if !hidden.is_empty() {
            (hidden.iter()).for_each(|server| self.note_detour(client, server.id));
            return Err(NoLayout::Unavailable);
        }
        // Linux shuns a whole device for minutes once it has failed to reach one of its servers.
        if !device
            .servers
            .iter()
            .all(|server| self.service.fleet.has_lease(server.id))
        {
            return Err(NoLayout::NotNow);
        }
        let number = device.register(self.txn, self.now.generation);
        if let Some((state, layout)) = holdings.layout_of(client)
            && (state.recalled || layout.device != number)
        {
            self.recall(state.clone());
            self.keep();
            return Err(NoLayout::Recalled);
        }
        let state = holdings.grant_layout(self.txn, client, (mode, number), self.now.generation)?;
        if writes {
            self.unsettle(&mut inode, stripes);
        }
        let addresses: BTreeSet<_> = device
            .servers
            .iter()
            .map(|server| &server.address)
            .collect();
        Ok(Granted {
            servers: addresses.len(),
            state,
            device: self.service.device_id(number),
            stripe_unit,
        })
    }

    /// The device that a file's layouts should name now, unless a stripe is lost.
    fn device_of(&self, content: &Content) -> Option<Device> {
        let server = |group: &_| {
            let primary = fleet::primary(self.txn, *group)?;
            Some(Server {
                id: primary.id,
                address: primary.nfs_address.to_string(),
            })
        };
        Some(Device {
            servers: content.groups.iter().map(server).collect::<Option<_>>()?,
        })
    }

    /// Recalls a layout that names the wrong device. Gives the device that it names.
    fn check_layout(&mut self, state: State) -> Option<DeviceNumber> {
        let named = state.as_layout()?.device;
        let content = self.inode(state.file).ok().and_then(|inode| inode.content);
        let current = content.and_then(|content| self.device_of(&content)?.number(self.txn));
        if current != Some(named) && !state.recalled {
            self.recall(state);
        }
        Some(named)
    }

    /// The devices that name a server which is gone, or is at another address.
    fn stale_devices(&self) -> Vec<(DeviceNumber, Device)> {
        let addresses = fleet::nfs_addresses(self.txn).into_iter();
        let current: BTreeSet<_> = addresses
            .map(|(id, address)| (id, address.to_string()))
            .collect();
        let is_current = |server: &Server| current.contains(&(server.id, server.address.clone()));
        let mut devices = DEVICES.all(self.txn, &());
        devices.retain(|(_, device)| !device.servers.iter().all(is_current));
        devices
    }

    /// Deletes a device, and gives the clients that asked to be told.
    fn retire(&mut self, number: DeviceNumber, device: &Device) -> Vec<ClientId> {
        device.retire(self.txn, number);
        let mut clients: Vec<ClientId> = self.memory.leases.keys().copied().collect();
        clients.retain(|client| SUBSCRIPTIONS.get(self.txn, &(*client, number)).is_some());
        for client in &clients {
            SUBSCRIPTIONS.delete(self.txn, &(*client, number));
        }
        clients
    }
}

impl Service {
    /// A device id is the cluster's id, then the device's number.
    pub(crate) fn device_id(&self, number: DeviceNumber) -> DeviceId {
        (u128::from(self.leader.cluster().0) << 64 | u128::from(number.0)).to_be_bytes()
    }

    pub(crate) fn device_number(&self, id: DeviceId) -> Option<DeviceNumber> {
        Some(DeviceNumber(u128::from_be_bytes(id) as u64))
            .filter(|number| self.device_id(*number) == id)
    }

    pub(super) async fn follow_topology(&self) -> Result<(), Deposed> {
        let mut changes = self.topology.clone();
        loop {
            changes.mark_unchanged();
            let stale = self.run(|step| step.stale_devices()).await?;
            let in_use = self.recall_stale_layouts().await?;
            let mut waiting = false;
            for (number, device) in stale {
                if in_use.contains(&number) || changes.has_changed().unwrap_or(true) {
                    waiting = true;
                    continue;
                }
                let notice = DeviceNotice::Delete {
                    device: self.device_id(number),
                };
                for client in self.run(|step| step.retire(number, &device)).await? {
                    self.notify(client, CbOp::NotifyDeviceId(vec![notice]));
                }
            }
            if waiting {
                let _ = timeout(RETIRE_INTERVAL, changes.changed()).await;
            } else {
                changes.changed().await.map_err(|_| Deposed)?;
            }
            sleep(LOOK_GAP).await;
        }
    }

    /// Gives the devices that layouts name.
    async fn recall_stale_layouts(&self) -> Result<BTreeSet<DeviceNumber>, Deposed> {
        let (mut in_use, mut after) = (BTreeSet::new(), None);
        loop {
            let look = |step: &mut Step<'_, '_>| {
                let states = STATES.scan(step.txn, &(), after.as_ref(), STATES_PER_STEP);
                let last = states.last().map(|(key, _)| *key);
                in_use.extend(
                    states
                        .into_iter()
                        .filter_map(|(_, state)| step.check_layout(state)),
                );
                last
            };
            after = self.run(look).await?;
            if after.is_none() {
                return Ok(in_use);
            }
            tokio::task::yield_now().await;
        }
    }
}
