//! One stripe index of one file, on its primary.
//!
//! A [`Stripe`] lasts for one attempt at an operation. Its component is equal on every copy in
//! sync, has had the file's pending changes, and is neither stale nor a lost one passing for a hole.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use weft_proto::control::v1::{
    Change, StripeReport,
    step::{self, Action, Nothing},
};
use weft_proto::{format::Format, id::Version};

use crate::{
    copies::Primary,
    error::{Error, Result},
    facts::Facts,
    node::Core,
    store::{Component, WHOLE},
};

pub(crate) const SYNC: Action = Action::Sync(Nothing {});
pub(crate) const REMOVE: Action = Action::Remove(Nothing {});
/// A component with more space than its data, one part in 64 and this has had some reserved past
/// its end.
const OVERHEAD_BYTES_MAX: u64 = 16 << 10;

pub(crate) struct Stripe<'a> {
    core: &'a Core,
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
            core: self,
            primary,
            component,
            facts,
            index,
        };
        stripe.component.require(facts.version(index));
        // The slow paths are boxed, to keep the future of every I/O small.
        if !stripe.primary.is_ready(&stripe.component)? {
            Box::pin(stripe.primary.prepare(&stripe.component)).await?;
        }
        if !stripe.is_sound() {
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
    fn is_sound(&self) -> bool {
        let glance = self.component.glance();
        glance.is_current() && (glance.summary.exists || !self.facts.is_recorded(self.index))
    }

    /// Takes a lost or stale component from another copy. With none, the file can still be emptied.
    async fn recover(&self) -> Result<()> {
        self.primary.restore(&self.component).await?;
        let empties = |change: &&Change| {
            change.length.is_none() && self.facts.pack(self.index, change.offset) == 0
        };
        let _guard = self.component.lock(WHOLE).await;
        if self.is_sound() {
            return Ok(());
        }
        let glance = self.component.glance();
        let was_durable = self.facts.is_recorded(self.index) || glance.floor > Version::default();
        if glance.incomplete && !was_durable {
            // Half a copy of data that was never known to be durable: as if it had not arrived.
            return self.primary.apply(&self.component, &[REMOVE, SYNC]).await;
        }
        if glance.is_unopened && !was_durable {
            return Err(self.primary.give_way("cannot open a file"));
        }
        let change = self.facts.pending.iter().rfind(empties);
        let change = change.ok_or_else(|| self.primary.give_up(&self.component, 0))?;
        let steps = [REMOVE, Action::Create(change.number), SYNC];
        self.primary.apply(&self.component, &steps).await
    }

    /// The new number needs no sync of its own. If it is lost, the changes are applied again, and
    /// any commit of later data would have saved it.
    async fn apply_changes(&self) -> Result<()> {
        let number = self.component.summary().change_number;
        for change in self.facts.pending.iter().filter(|it| it.number > number) {
            let length = change.length.unwrap_or(u64::MAX);
            let range = self.facts.pack_range(self.index, change.offset, length);
            self.mend_edges(range).await?;
        }
        let _guard = self.component.lock(WHOLE).await;
        let summary = self.component.summary();
        if !summary.exists || summary.change_number >= self.facts.change_number {
            return Ok(());
        }
        let mut length = summary.length;
        let has_reserved =
            self.component.allocated_bytes() > length + length / 64 + OVERHEAD_BYTES_MAX;
        let mut steps = Vec::new();
        for change in (self.facts.pending.iter()).filter(|it| it.number > summary.change_number) {
            let range =
                (self.facts).pack_range(self.index, change.offset, change.length.unwrap_or(0));
            // A file system frees what is reserved past a file's end only by cutting there.
            if change.length.is_some() {
                let end = range.end.min(self.facts.pack(self.index, self.facts.size));
                if has_reserved && end > length.max(range.start) {
                    length = end;
                    steps.push(Action::SetLength(length));
                }
                steps.push(Action::Punch(to_step(range)));
            } else if range.start < length || has_reserved {
                let cuts = 1 + usize::from(range.start > length);
                length = range.start;
                steps.extend(vec![Action::SetLength(length); cuts]);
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
        let is_equal = self.primary.is_ready(&self.component)?;
        is_equal.then_some(()).ok_or(Error::Again)
    }

    /// One past the file offset of its last byte.
    pub fn end(&self) -> u64 {
        self.facts.end(self.index, self.component.summary().length)
    }

    /// As [`Component::read`]. What is damaged here is first mended from another copy.
    pub async fn read(&self, offset: u64, length: usize, for_socket: bool) -> Result<Bytes> {
        let range = offset..offset.saturating_add(length as u64);
        self.primary.cover(&self.component, range.clone()).await?;
        let mut result = self.component.read(offset, length, for_socket).await;
        if let Err(Error::Damaged | Error::Disk(_)) = result {
            Box::pin(self.primary.scrub(&self.component, range, false)).await?;
            result = self.component.read(offset, length, for_socket).await;
        }
        // A successor may have taken writes while this one waited for its disk.
        self.primary.confirm()?;
        match result {
            // The file was found changed meanwhile.
            _ if !self.is_sound() => Err(Error::Again),
            Err(Error::Damaged | Error::Disk(_)) => {
                Err(self.primary.give_up(&self.component, offset))
            }
            result => result,
        }
    }

    /// Mends the blocks that a change will leave partly as they are, while another copy still has
    /// them whole. One that no copy has stays damaged.
    async fn mend_edges(&self, range: Range<u64>) -> Result<()> {
        for block in self.component.edges(&range) {
            if !self.component.is_trusted(&block) {
                match Box::pin(self.read(block.start, 1, false)).await {
                    Ok(_) | Err(Error::Damaged) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    pub async fn write(&self, offset: u64, data: Bytes, stable: bool) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let received = (self.core.now()).max(self.component.written().saturating_add(1));
        (self.mend_edges(offset..offset.saturating_add(data.len() as u64))).await?;
        let steps = [
            Action::Write(step::Write {
                offset,
                data,
                received,
            }),
            SYNC,
        ];
        self.change(&steps[..1 + usize::from(stable)]).await
    }

    pub async fn allocate(&self, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.change(&[Action::Allocate(to_step(range)), SYNC]).await
    }

    /// Undoes [`Self::allocate`], so that the component takes no more than it did before.
    pub async fn release(&self, range: Range<u64>, kept_bytes: u64) -> Result<()> {
        // A member of format 1 may not know the step.
        if !self.component.summary().exists || self.core.store.format() < Format::CHECKED {
            return Ok(());
        }
        let release = step::Release {
            range: Some(to_step(range)),
            kept_bytes,
            kept_end: self.facts.pack(self.index, self.facts.size),
        };
        self.change(&[Action::Release(release), SYNC]).await
    }

    pub fn note_read(&self) {
        self.component.read_at.store(self.core.now(), Relaxed);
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
        self.primary.cover(&self.component, range.clone()).await?;
        let mut mended = None;
        let found = loop {
            let found = (self.primary).after_read(self.component.seek(range.start, hole).await)?;
            // Data that the disk has dropped would pass for a hole.
            let holes = match (hole, found) {
                (true, Some(found)) => found..found.saturating_add(1),
                (true, None) => 0..0,
                (false, found) => range.start..found.unwrap_or(u64::MAX).min(range.end),
            };
            let window = self.component.false_hole(holes).await;
            let Some(window) = self.primary.after_read(window)? else {
                break found;
            };
            if mended.replace(window) == Some(window) {
                return Err(self.primary.give_up(&self.component, window));
            }
            (self
                .primary
                .scrub(&self.component, window..window + 1, false))
            .await?;
        };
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
            durable: glance.is_committed,
            allocated_bytes: self.component.allocated_bytes(),
            version: self
                .primary
                .durable_version(&self.component)
                .map(Into::into),
            written: self.component.written(),
            keeps_written: self.core.store.format() >= Format::CHECKED,
            read: self.component.read_at.load(Relaxed),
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
