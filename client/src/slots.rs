//! The requester's side of a session's slots (RFC 5661, section 2.10.6.1).

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use weft_proto::{
    nfs4::{SequenceArgs, SequenceRes, SessionId},
    session::SLOTS_MAX,
};

pub struct SlotTable {
    session: SessionId,
    /// One permit for each slot that may be taken now.
    permits: Semaphore,
    state: Mutex<State>,
}

struct State {
    slots: Vec<SlotState>,
    /// How many permits exist, and how many the server wants there to be.
    issued: usize,
    target: usize,
}

#[derive(Clone, Copy, Default)]
struct SlotState {
    /// The last sequence id that the server is known to have accepted.
    sequence: u32,
    taken: bool,
    in_doubt: bool,
}

/// A slot, taken until this is dropped.
pub struct Slot<'a> {
    table: &'a SlotTable,
    index: usize,
    highest: usize,
    sequence: u32,
    /// A request was sent with the next sequence id, and its reply was never seen.
    pub in_doubt: bool,
    target: Option<u32>,
}

impl SlotTable {
    pub fn new(session: SessionId, count: u32) -> Self {
        let count = count.clamp(1, SLOTS_MAX) as usize;
        let state = State {
            slots: Vec::new(),
            issued: count,
            target: count,
        };
        Self {
            session,
            permits: Semaphore::new(count),
            state: Mutex::new(state),
        }
    }

    /// Takes the lowest free slot.
    pub async fn take(&self) -> Slot<'_> {
        self.permits
            .acquire()
            .await
            .expect("the semaphore is never closed")
            .forget();
        let slots = &mut self.state.lock().slots;
        let index = slots
            .iter()
            .position(|slot| !slot.taken)
            .unwrap_or(slots.len());
        if index == slots.len() {
            slots.push(SlotState::default());
        }
        slots[index].taken = true;
        let SlotState {
            sequence, in_doubt, ..
        } = slots[index];
        let highest = slots.iter().rposition(|slot| slot.taken).unwrap_or(index);
        Slot {
            table: self,
            index,
            highest,
            sequence,
            in_doubt,
            target: None,
        }
    }
}

impl Slot<'_> {
    /// The SEQUENCE for the next request, which is in doubt from now on.
    pub fn next(&mut self, cache_this: bool) -> SequenceArgs {
        self.in_doubt = true;
        SequenceArgs {
            session: self.table.session,
            sequence: self.sequence.wrapping_add(1),
            slot: self.index as u32,
            highest_slot: self.highest as u32,
            cache_this,
        }
    }

    /// Notes that the server has used up the next sequence id.
    pub fn advance(&mut self, result: Option<&SequenceRes>) {
        self.sequence = self.sequence.wrapping_add(1);
        self.in_doubt = false;
        self.target = result.map(|result| result.target_highest_slot.min(result.highest_slot));
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut state = self.table.state.lock();
        state.slots[self.index] = SlotState {
            sequence: self.sequence,
            taken: false,
            in_doubt: self.in_doubt,
        };
        if let Some(highest) = self.target {
            state.target = highest.min(SLOTS_MAX - 1) as usize + 1;
        }
        let others = state.issued - 1;
        let freed = state.target.saturating_sub(others);
        state.issued = others + freed;
        drop(state);
        self.table.permits.add_permits(freed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn answer(mut slot: Slot<'_>, target: u32) {
        let SequenceArgs {
            session,
            sequence,
            slot: index,
            ..
        } = slot.next(false);
        let (highest_slot, target_highest_slot) = (9, target - 1);
        let result = SequenceRes {
            session,
            sequence,
            slot: index,
            highest_slot,
            target_highest_slot,
            flags: 0,
        };
        slot.advance(Some(&result));
    }

    fn take_all(table: &SlotTable) -> Vec<Slot<'_>> {
        std::iter::from_fn(|| table.take().now_or_never()).collect()
    }

    #[test]
    fn the_number_of_slots_follows_the_servers_target() {
        let table = SlotTable::new([0; 16], 4);
        for (usable, target) in [(4, 2), (2, 7), (7, 1), (1, 1)] {
            let slots = take_all(&table);
            assert_eq!(slots.len(), usable);
            slots.into_iter().for_each(|slot| answer(slot, target));
        }
    }

    #[test]
    fn a_slot_whose_reply_was_never_seen_stays_in_doubt() {
        let table = SlotTable::new([0; 16], 1);
        assert_eq!(take_all(&table)[0].next(true).sequence, 1);
        let mut slot = take_all(&table).remove(0);
        assert!(slot.in_doubt);
        assert_eq!(slot.next(true).sequence, 1);
    }
}
