//! Layouts: a client's leave to go to a file's data servers. Each covers the whole file.

use weft_proto::id::Generation;

use super::{ClientId, Holding, Holdings, Share, State, StateRef, device::DeviceNumber};
use crate::{error::Result, store::Txn};

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Layout {
    /// [`Share`]: which of the two I/O modes the client holds.
    #[prost(uint32, tag = "1")]
    modes: u32,
    #[prost(message, required, tag = "2")]
    pub(crate) device: DeviceNumber,
}

impl Layout {
    pub(crate) fn modes(&self) -> Share {
        Share::from_bits_truncate(self.modes)
    }

    pub(crate) fn writes(&self) -> bool {
        self.modes().contains(Share::WRITE)
    }
}

impl Holdings {
    pub(crate) fn layout_of(&self, client: ClientId) -> Option<(&State, &Layout)> {
        self.of(client)
            .find_map(|state| Some((state, state.as_layout()?)))
    }

    pub(crate) fn has_write_layout(&self) -> bool {
        self.iter()
            .any(|state| state.as_layout().is_some_and(Layout::writes))
    }

    /// All the I/O that a client's opens and delegation permit.
    pub(crate) fn access_of(&self, client: ClientId) -> Share {
        let access = |state: &State| match &state.holding {
            Some(Holding::Open(open)) => open.access(),
            Some(Holding::Delegation(delegation)) if !state.revoked => delegation.access(),
            _ => Share::empty(),
        };
        self.of(client).map(access).collect()
    }

    /// Gives a client a layout, or adds a mode to the one that it has.
    pub(crate) fn grant_layout(
        &self,
        txn: &mut Txn<'_>,
        client: ClientId,
        (mode, device): (Share, DeviceNumber),
        generation: Generation,
    ) -> Result<StateRef> {
        let held = self.layout_of(client);
        let modes = held
            .map_or(mode, |(_, layout)| layout.modes() | mode)
            .bits();
        let holding = Holding::Layout(Layout { modes, device });
        match held {
            Some((state, _)) => Ok(State {
                holding: Some(holding),
                ..state.clone()
            }
            .advance(txn)),
            None => Ok(self.add(txn, client, holding, generation)?.reference()),
        }
    }
}

/// Takes some modes back. Gives the new stateid, or nothing if the caller should delete the state.
pub(crate) fn give_back(txn: &mut Txn<'_>, state: &mut State, modes: Share) -> Option<StateRef> {
    let Some(Holding::Layout(layout)) = &mut state.holding else {
        return None;
    };
    layout.modes &= !modes.bits();
    (layout.modes != 0).then(|| state.advance(txn))
}
