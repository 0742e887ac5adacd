//! Layouts and devices (RFC 5661, 18.40 to 18.44), of the file layout type (chapter 13).

use std::net::SocketAddr;

use weft_proto::{
    nfs4::{
        Bitmap, Detail, Failure, FileDevice, FileLayout, GetDeviceInfoArgs, GetDeviceInfoRes,
        GetDeviceListArgs, GetDeviceListRes, LAYOUT_FILES, Layout, LayoutBody, LayoutCommitArgs,
        LayoutGetArgs, LayoutGetRes, LayoutReturnArgs, NetAddr, Res, ReturnScope, Stateid, Status,
        iomode, notify_device,
    },
    xdr::Xdr,
};

use super::{
    compound::Compound,
    status::{Halt, Outcome, require, status_of},
};
use crate::{
    error::Error,
    service::{Certainty, Need, NoLayout, STEP_ROWS_MAX, Step, is_loopback},
    state::{
        self, Share, State,
        device::{DEVICES, Device, DeviceNumber, SUBSCRIPTIONS},
        layout,
    },
};

/// The most ids in one GETDEVICELIST result.
const MAX_LISTED_DEVICES: u32 = 512;

/// A device never changes, but Linux keeps one only if it is promised both kinds of notice.
const NOTICES: Bitmap = Bitmap::of(&[notify_device::CHANGE, notify_device::DELETE]);

fn require_files(layout_type: u32) -> Outcome<()> {
    require(layout_type == LAYOUT_FILES, Status::UnknownLayoutType)
}

fn require_range(offset: u64, length: u64) -> Outcome<()> {
    require(
        length == u64::MAX || offset.checked_add(length).is_some(),
        Status::Inval,
    )
}

fn modes(mode: u32) -> Option<Share> {
    match mode {
        iomode::READ => Some(Share::READ),
        iomode::RW => Some(Share::WRITE),
        iomode::ANY => Some(Share::all()),
        _ => None,
    }
}

/// Each data server is listed once, however many stripe indices it leads.
fn describe(device: &Device) -> FileDevice {
    let mut described = FileDevice {
        stripe_indices: Vec::new(),
        servers: Vec::new(),
    };
    for server in &device.servers {
        let addresses = Vec::from_iter(server.address.parse::<SocketAddr>().map(NetAddr::from));
        let known = described
            .servers
            .iter()
            .position(|known| *known == addresses);
        described
            .stripe_indices
            .push(known.unwrap_or(described.servers.len()) as u32);
        described
            .servers
            .extend(known.is_none().then_some(addresses));
    }
    described
}

impl Compound {
    /// Whether the client is on another machine than the server that it connected to.
    fn is_remote(&self) -> bool {
        let (peer, local) = (self.call.connection.peer(), self.call.connection.local());
        !peer.ip().is_loopback() && peer.ip() != local.ip()
    }

    /// Layout operations run in parallel, so an older version is no error here (RFC 5661, 12.5.3).
    fn state_of_any_age(&self, step: &Step<'_, '_>, stateid: &Stateid) -> Outcome<State> {
        let named = self.named(stateid)?;
        let state = State::of_file(step.txn, self.client()?, self.file()?, named.id);
        // A revoked layout must be forgotten, not recovered like a delegation.
        let state = state.map_err(|_| Status::BadStateid)?;
        require(
            state.clone().at_version(named.version) != Err(Error::BadState),
            Status::BadStateid,
        )?;
        Ok(state)
    }

    pub(super) fn layout_get(&mut self, step: &mut Step<'_, '_>, args: &LayoutGetArgs) -> Outcome {
        let inode = self.inode(step)?;
        require(inode.is_file(), Status::WrongType)?;
        require_files(args.layout_type)?;
        let mode = modes(args.iomode)
            .filter(|_| args.iomode != iomode::ANY)
            .ok_or(Status::BadIoMode)?;
        require(args.min_length <= args.length, Status::Inval)?;
        require_range(args.offset, args.length)?;
        require_range(args.offset, args.min_length)?;
        self.state_of_any_age(step, &args.stateid)?;
        step.require_client_user(&self.caller, &inode, mode)?;
        let handle = step.service.handle(inode.id);
        let (client, file) = (self.client()?, inode.id);
        let granted = step.layout(client, self.is_remote(), inode, mode);
        step.note_offer(client, file, granted.is_ok().then_some(mode));
        let granted = granted.map_err(|refusal| match refusal {
            NoLayout::Unavailable => Status::LayoutUnavailable,
            // After BADLAYOUT Linux goes through us at once, and asks again at its next I/O.
            NoLayout::NotNow if args.min_length > 0 => Status::BadLayout,
            NoLayout::NotNow => Status::LayoutTryLater,
            NoLayout::Recalled => Status::RecallConflict,
            NoLayout::Failed(error) => status_of(error),
        })?;
        let content = LayoutBody::files(&FileLayout {
            device: granted.device,
            util: granted.stripe_unit,
            first_stripe_index: 0,
            pattern_offset: 0,
            // One would do by the RFC, but Linux takes a layout with a single handle for one that
            // is not striped, and then lets its I/O run across stripe units.
            handles: vec![handle; granted.servers],
        });
        let layouts = vec![Layout {
            offset: 0,
            length: u64::MAX,
            iomode: args.iomode,
            content,
        }];
        require(
            layouts.to_bytes().len() <= args.max_count as usize,
            Status::TooSmall,
        )?;
        let stateid = self.set_state(Some(granted.state))?;
        Ok(Res::LayoutGet(LayoutGetRes {
            return_on_close: true,
            stateid,
            layouts,
        })
        .into())
    }

    /// The size comes from the data servers, never from the client's last offset, which may be
    /// from before a truncation.
    pub(super) fn layout_commit(&self, step: &Step<'_, '_>, args: &LayoutCommitArgs) -> Outcome {
        let inode = self.inode(step)?;
        require(inode.is_file(), Status::WrongType)?;
        require(!args.reclaim, Status::NoGrace)?;
        require_files(args.update.layout_type)?;
        require_range(args.offset, args.length)?;
        // A commit can cross the layout's recall. Linux takes BADLAYOUT (18.42.3) in its stride,
        // and fails `fsync` on BAD_STATEID.
        let state = self.state_of_any_age(step, &args.stateid).ok();
        let layout = state.as_ref().and_then(State::as_layout);
        require(layout.ok_or(Status::BadLayout)?.writes(), Status::BadIoMode)?;
        step.require_sizes(&self.caller, [&inode], Certainty::Exact)?;
        Ok(Res::LayoutCommit(Some(inode.size)).into())
    }

    pub(super) fn layout_return(
        &mut self,
        step: &mut Step<'_, '_>,
        args: &LayoutReturnArgs,
    ) -> Outcome {
        require_files(args.layout_type)?;
        let modes = modes(args.iomode).ok_or(Status::BadIoMode)?;
        let ReturnScope::File {
            offset,
            length,
            stateid,
            ..
        } = &args.scope
        else {
            require(!args.reclaim, Status::Inval)?;
            if args.scope == ReturnScope::Fsid {
                self.file()?;
            }
            return self.return_all_layouts(step, modes);
        };
        require(self.inode(step)?.is_file(), Status::WrongType)?;
        require(!args.reclaim, Status::NoGrace)?;
        require_range(*offset, *length)?;
        let (state, version) = (
            self.state_of_any_age(step, stateid)?,
            self.named(stateid)?.version,
        );
        require(
            state.as_layout().is_some() && version != 0,
            Status::BadStateid,
        )?;
        // A later LAYOUTGET gave something that this return knows nothing of.
        require(
            state.recalled || version == state.version,
            Status::OldStateid,
        )?;
        // Only whole files are tracked, so a client that returns a part still holds the layout.
        let whole = *offset == 0 && *length == u64::MAX;
        let kept = give_back(step, state, if whole { modes } else { Share::empty() })?;
        let stateid = self.set_state(kept)?;
        Ok(Res::LayoutReturn(kept.map(|_| stateid)).into())
    }

    /// A client may hold a million states, so this takes a step for each page of them.
    fn return_all_layouts(&mut self, step: &mut Step<'_, '_>, modes: Share) -> Outcome {
        let after = std::mem::take(&mut self.last_state);
        let states = state::held_by(step.txn, self.client()?, after, STEP_ROWS_MAX);
        let last = states.get(STEP_ROWS_MAX - 1).map(|state| state.id);
        for state in states.into_iter().filter(|it| it.as_layout().is_some()) {
            give_back(step, state, modes)?;
        }
        let Some(last) = last else {
            return Ok(Res::LayoutReturn(None).into());
        };
        self.last_state = last;
        step.keep();
        Err(Halt::Blocked(Need::Respite))
    }

    pub(super) fn get_device_info(
        &self,
        step: &mut Step<'_, '_>,
        args: &GetDeviceInfoArgs,
    ) -> Outcome {
        require_files(args.layout_type)?;
        let number = step
            .service
            .device_number(args.device)
            .ok_or(Status::NoEnt)?;
        let device = DEVICES.get(step.txn, &number).ok_or(Status::NoEnt)?;
        let has_loopback = device.servers.iter().any(|it| is_loopback(&it.address));
        require(!(has_loopback && self.is_remote()), Status::NoEnt)?;
        let mut result = GetDeviceInfoRes {
            address: LayoutBody::files(&describe(&device)),
            notify: args.notify & NOTICES,
        };
        let needed = result.to_bytes().len() as u32;
        if args.max_count == 0 {
            result.address.body.clear();
        } else if args.max_count < needed {
            return Err(Halt::Failed(Failure::with(
                Status::TooSmall,
                Detail::MinCount(needed),
            )));
        }
        let key = (self.client()?, number);
        match (
            result.notify.contains(notify_device::DELETE),
            SUBSCRIPTIONS.contains(step.txn, &key),
        ) {
            (true, false) => SUBSCRIPTIONS.put(step.txn, &key, &()),
            (false, true) => SUBSCRIPTIONS.delete(step.txn, &key),
            _ => {}
        }
        Ok(Res::GetDeviceInfo(result).into())
    }

    /// The cookie is the last device's number, and so never goes stale.
    pub(super) fn get_device_list(&self, step: &Step<'_, '_>, args: &GetDeviceListArgs) -> Outcome {
        self.file()?;
        require_files(args.layout_type)?;
        require(args.max_devices > 0, Status::Inval)?;
        let limit = args.max_devices.min(MAX_LISTED_DEVICES) as usize;
        let mut found = DEVICES.scan(step.txn, &(), Some(&DeviceNumber(args.cookie)), limit + 1);
        let eof = found.len() <= limit;
        found.truncate(limit);
        Ok(Res::GetDeviceList(GetDeviceListRes {
            cookie: found.last().map_or(args.cookie, |(number, _)| number.0),
            verifier: Default::default(),
            devices: found
                .iter()
                .map(|(number, _)| step.service.device_id(*number))
                .collect(),
            eof,
        })
        .into())
    }
}

fn give_back(
    step: &mut Step<'_, '_>,
    mut state: State,
    modes: Share,
) -> Outcome<Option<state::StateRef>> {
    let is_held = |layout: &layout::Layout| layout.modes().intersects(modes);
    let narrows = state.as_layout().is_some_and(is_held);
    let kept = layout::give_back(step.txn, &mut state, modes);
    if kept.is_none() {
        step.release(&state)?;
    } else if narrows {
        step.fence(state.file);
    }
    Ok(kept)
}
