//! One stripe index of one file, on its primary.
//!
//! A [`Stripe`] lasts for one attempt at an operation. Its component is equal on every copy in
//! sync, has had the file's pending changes, and is never a lost one passing for a hole.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use weft_proto::control::v1::{
    Change, StripeReport,
    step::{self, Action, Nothing},
};

use crate::{
    copies::Primary,
    error::{Error, Result},
    facts::Facts,
    node::Core,
    store::{Component, WHOLE},
};

pub(crate) const SYNC: Action = Action::Sync(Nothing {});
pub(crate) const REMOVE: Action = Action::Remove(Nothing {});
/// A component with this much more space than data has had some reserved past its end.
const RESERVED_BYTES_MIN: u64 = 1 << 20;

pub(crate) struct Stripe<'a> {
    primary: Primary<'a>,
    component: Arc<Component>,
    facts: &'a Facts,
    index: u32,
}

impl Core {
    pub async fn stripe<'a>(&'a self, facts: &'a Facts, index: u32) -> Result<Stripe<'a>> {
        let key = facts.key(index);
        let primary = self.primary(key.group)?;
        let component = self.store.get(key).await?;
        let stripe = Stripe {
            primary,
            component,
            facts,
            index,
        };
        // The slow paths are boxed, to keep the future of every I/O small.
        if !stripe.primary.is_compared(key.name)? {
            Box::pin(stripe.primary.compare(&stripe.component)).await?;
        }
        let summary = stripe.component.summary();
        if !summary.usable && (summary.exists || facts.is_recorded(index)) {
            Box::pin(stripe.recover()).await?;
        }
        let summary = stripe.component.summary();
        if summary.exists && summary.change_number < facts.change_number {
            Box::pin(stripe.apply_changes()).await?;
        }
        Ok(stripe)
    }
}

impl Stripe<'_> {
    /// Takes a lost component from another copy. With none, the file can still be emptied.
    async fn recover(&self) -> Result<()> {
        if self.primary.restore(&self.component).await? {
            return Ok(());
        }
        let empties = |change: &&Change| {
            change.length.is_none() && self.facts.pack(self.index, change.offset) == 0
        };
        let _guard = self.component.lock(WHOLE).await;
        if self.component.summary().usable {
            return Ok(());
        }
        if self.component.glance().incomplete && !self.facts.is_recorded(self.index) {
            // Half a copy of data that was never known to be durable: as if it had not arrived.
            return self.primary.apply(&self.component, &[REMOVE, SYNC]).await;
        }
        let change = self
            .facts
            .pending
            .iter()
            .rfind(empties)
            .ok_or(Error::Damaged)?;
        let steps = [REMOVE, Action::Create(change.number), SYNC];
        self.primary.apply(&self.component, &steps).await
    }

    /// The new number needs no sync of its own. If it is lost, the changes are applied again, and
    /// any commit of later data would have saved it.
    async fn apply_changes(&self) -> Result<()> {
        let _guard = self.component.lock(WHOLE).await;
        let summary = self.component.summary();
        if !summary.exists || summary.change_number >= self.facts.change_number {
            return Ok(());
        }
        let mut length = summary.length;
        let has_reserved =
            self.component.allocated_bytes() > length + length / 64 + RESERVED_BYTES_MIN;
        let mut steps = Vec::new();
        for change in (self.facts.pending.iter()).filter(|it| it.number > summary.change_number) {
            let range =
                (self.facts).pack_range(self.index, change.offset, change.length.unwrap_or(0));
            if change.length.is_some() {
                steps.push(Action::Punch(to_step(range)));
            } else if range.start < length
                || has_reserved && range.start < self.component.allocated_bytes()
            {
                length = range.start;
                steps.push(Action::SetLength(length));
            }
        }
        steps.extend([SYNC, Action::SetChangeNumber(self.facts.change_number)]);
        self.primary.apply(&self.component, &steps).await
    }

    /// Waits until every copy has the pending changes, which another call may still be applying.
    /// The leader forgets them once it has a report.
    pub async fn await_changes(&self) -> Result<()> {
        if self.facts.pending.is_empty() {
            return Ok(());
        }
        drop(self.component.lock(0..1).await);
        let is_equal = self.primary.is_compared(self.component.key.name)?;
        is_equal.then_some(()).ok_or(Error::Again)
    }

    /// One past the file offset of its last byte.
    pub fn end(&self) -> u64 {
        self.facts.end(self.index, self.component.summary().length)
    }

    /// As [`Component::read`]. What this disk cannot read is first mended from another copy.
    pub async fn read(&self, offset: u64, length: usize, for_socket: bool) -> Result<Bytes> {
        let mut result = self.component.read(offset, length, for_socket).await;
        if let Err(Error::Disk(error)) = &result {
            tracing::error!(key = ?self.component.key, "cannot read a component: {error}");
            let range = offset..offset.saturating_add(length as u64);
            Box::pin(self.primary.scrub(&self.component, range, false)).await?;
            result = self.component.read(offset, length, for_socket).await;
        }
        // A successor may have taken writes while this one waited for its disk.
        self.primary.confirm()?;
        result
    }

    pub async fn write(&self, offset: u64, data: Bytes, stable: bool) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let steps = [Action::Write(step::Write { offset, data }), SYNC];
        self.change(&steps[..1 + usize::from(stable)]).await
    }

    pub async fn allocate(&self, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.change(&[Action::Allocate(to_step(range)), SYNC]).await
    }

    pub async fn commit(&self) -> Result<()> {
        if !self.component.summary().exists {
            return self.primary.confirm();
        }
        // The other copies have the component only once its creation is over.
        drop(self.component.lock(0..1).await);
        self.primary.apply(&self.component, &[SYNC]).await?;
        self.component.set_committed();
        Ok(())
    }

    /// Does `steps` on every copy, first making the component if need be.
    async fn change(&self, steps: &[Action]) -> Result<()> {
        let mut guard = self.component.lock(Component::range_of(steps)).await;
        let result = if self.component.summary().exists {
            self.primary.apply(&self.component, steps).await
        } else {
            drop(guard);
            guard = self.component.lock(WHOLE).await;
            let steps = [&[Action::Create(self.facts.change_number)], steps].concat();
            Box::pin(self.primary.apply(&self.component, &steps)).await
        };
        drop(guard);
        match result {
            Ok(()) if steps.last() == Some(&SYNC) => self.component.set_committed(),
            Err(Error::Full | Error::TooBig) => {
                Box::pin(self.primary.even_out(&self.component)).await
            }
            _ => {}
        }
        result
    }

    /// The file offset of the first data, or the first hole, in the stripe's share of a range.
    pub async fn seek(&self, range: Range<u64>, hole: bool) -> Result<Option<u64>> {
        let found = self.component.seek(range.start, hole).await?;
        self.primary.confirm()?;
        let found = found.filter(|offset| range.contains(offset));
        Ok(found.map(|offset| self.facts.unpack(self.index, offset)))
    }

    pub fn report(&self) -> Result<Option<StripeReport>> {
        let glance = self.component.glance();
        let report = glance.summary.exists.then(|| StripeReport {
            stripe: self.index,
            end: self.facts.end(self.index, glance.summary.length),
            write_counter: glance.write_counter,
            change_number: glance.summary.change_number,
            durable: glance.committed,
            allocated_bytes: self.component.allocated_bytes(),
            version: None,
        });
        self.primary.confirm().map(|()| report)
    }
}

fn to_step(range: Range<u64>) -> step::Range {
    step::Range {
        offset: range.start,
        length: range.end - range.start,
    }
}
