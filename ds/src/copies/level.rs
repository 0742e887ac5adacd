//! Which copy of a component the others are to follow.
//!
//! The newest wins, whoever is primary. Of copies with one version, one that is sure of its content
//! beats one that was changing at a crash. Only then does the primary's come first.

use std::{ops::Range, sync::Arc};

use futures_util::future::try_join_all;
use weft_proto::{
    control::v1::{Summary, step::Action},
    format::Format,
    id::Version,
};

use super::{
    Primary,
    compare::{Copies, Findings, Mode, Plan, Side, are_equal, version_of},
    session::Session,
};
use crate::{
    disk::Name,
    error::{Error, Result},
    store::{
        Component, FIRST_VERSION, WHOLE,
        layout::{self, BLOCK, WINDOW},
    },
    stripe::{REMOVE, SYNC},
};

/// A component longer than this is served while it is compared, if every copy has all that was
/// committed.
const DEFER_BYTES_MIN: u64 = 2 * WINDOW;
/// How many components of a group can be in that state.
const DEFERRED_MAX: usize = 1024;

/// A copy, and what it says of itself.
type Seen = (Side, Summary);

fn rank(summary: &Summary) -> Option<(Version, bool, u64)> {
    // Format 1 says nothing of doubt, but gives a digest only if there is none.
    let is_sure = match summary.version {
        Some(_) => !summary.in_doubt || summary.live,
        None => summary.digest.is_some(),
    };
    // A crash loses appends, and so does a file that is cut short. Nothing loses a truncation.
    let length = if is_sure { 0 } else { summary.length };
    (summary.usable).then_some((version_of(summary), is_sure, length))
}

/// The first of `others` that is better than this server's copy and no worse than the rest.
fn elect<'a>(here: &Summary, others: &'a [Seen]) -> Option<&'a Seen> {
    let best = others.iter().rev().max_by_key(|(_, summary)| rank(summary));
    best.filter(|(_, summary)| rank(summary) > rank(here))
}

impl Plan {
    fn has(&self, session: &Arc<Session>) -> bool {
        (self.required.iter().flatten()).any(|it| Arc::ptr_eq(it, session))
    }
}

impl<'a> Primary<'a> {
    pub(super) fn copies(&'a self, component: &'a Arc<Component>) -> Copies<'a> {
        Copies {
            primary: self,
            component,
        }
    }

    /// The plan under which a component is served while it is compared with `required`.
    pub(super) fn deferred(&self, name: Name, required: &[Arc<Session>]) -> Option<Arc<Plan>> {
        let plan = self.group.state.lock().deferred.get(&name).cloned()?;
        let is_live = !plan.required.iter().flatten().any(|it| it.has_ended());
        (is_live && required.iter().all(|it| plan.has(it))).then_some(plan)
    }

    /// Whether the component can be served: it is equal on every required member, or on its way.
    pub fn is_ready(&self, component: &Component) -> Result<bool> {
        let (name, required) = (component.key.name, self.required()?);
        let is_equal = required.iter().all(|it| it.is_compared(name));
        Ok(is_equal && !component.summary().in_doubt || self.deferred(name, &required).is_some())
    }

    /// Makes the component [ready](Self::is_ready).
    pub async fn prepare(&self, component: &Arc<Component>) -> Result<Findings> {
        let _alone = component.comparing.lock().await;
        if self.is_ready(component)? {
            return Ok(Findings::default());
        }
        self.level(component, Mode::default(), true).await
    }

    /// Makes the component equal on every required member, unless that is known.
    pub(super) async fn compare(&self, component: &Arc<Component>) -> Result<Findings> {
        let (name, mut findings) = (component.key.name, self.prepare(component).await?);
        if let Some(plan) = self.deferred(name, &self.required()?) {
            findings |= self.copies(component).run(&plan).await?;
            let deferred = &mut self.group.state.lock().deferred;
            deferred.retain(|_, other| !Arc::ptr_eq(other, &plan));
        }
        Ok(findings)
    }

    /// Compares the part of a ready component that is about to be read, if that is still to do.
    pub async fn cover(&self, component: &Arc<Component>, range: Range<u64>) -> Result<()> {
        let Some(plan) = self.deferred(component.key.name, &[]) else {
            return Ok(());
        };
        let (copies, mut offset) = (self.copies(component), range.start);
        while offset < range.end
            && let Some((next, _)) = Box::pin(copies.window(&plan, offset)).await?
        {
            offset = next;
        }
        Ok(())
    }

    /// Replaces a copy here that is missing, unusable or stale with the best that any member has.
    pub async fn restore(&self, component: &Arc<Component>) -> Result<Findings> {
        let _alone = component.comparing.lock().await;
        let is_good = || component.summary().usable && component.glance().is_current();
        if !is_good() && component.summary().exists {
            // The disk may have failed only for a moment.
            component.reload().await?;
        }
        let mut findings = Findings::default();
        if !is_good() {
            findings = self.level(component, Mode::default(), false).await?;
        }
        if !is_good() && self.rescue(component).await? {
            findings.repaired = true;
            findings |= self.level(component, Mode::default(), false).await?;
        }
        if !component.glance().is_current() {
            findings.damaged = Some(0);
        }
        Ok(findings)
    }

    /// Takes a newer copy from a member that is not in sync. Its version shows whether it is stale.
    async fn rescue(&self, component: &Arc<Component>) -> Result<bool> {
        let (copies, guard) = (self.copies(component), component.lock(WHOLE).await);
        let has_floor = self.core.store.format() >= Format::CHECKED
            && component.glance().floor > Version::default();
        let mut behind = self.replicas()?;
        behind.retain(|it| !it.is_required && (has_floor || it.is_eligible));
        let mut seen = copies
            .survey(behind.into_iter().map(|it| it.session))
            .await?;
        for session in self.read_only_sessions().into_iter().filter(|_| has_floor) {
            seen.extend(copies.survey([session]).await.unwrap_or_default());
        }
        let here = component.summary();
        seen.retain(|(_, it)| version_of(it) > version_of(&here));
        let Some(source) = elect(&here, &seen) else {
            return Ok(false);
        };
        let mut plan = Plan::default();
        copies.shape(&mut plan, source, &(Side::Here, here)).await?;
        drop(guard);
        copies.run(&plan).await?;
        for session in self.required()? {
            session.doubt(component.key.name);
        }
        Ok(true)
    }

    /// Makes this server's copy and every required member's like the best of them. With `may_defer`
    /// it may leave the rest to [`Self::compare`]. The caller holds `comparing`.
    pub(super) async fn level(
        &self,
        component: &Arc<Component>,
        mode: Mode,
        may_defer: bool,
    ) -> Result<Findings> {
        let (name, copies) = (component.key.name, self.copies(component));
        let guard = component.lock(WHOLE).await;
        if let Some(old) = self.group.state.lock().deferred.remove(&name) {
            old.progress.lock().is_replaced = true;
        }
        let required = self.required()?;
        let seen = copies.survey(required.iter().cloned()).await?;
        let here = (Side::Here, component.summary());
        if seen.is_empty() {
            component.end_doubt();
            return Ok(Findings::default());
        }
        let looks_equal = seen.iter().all(|(_, there)| are_equal(&here.1, there));
        if looks_equal {
            self.note_durable(component, version_of(&here.1));
            required.iter().for_each(|it| it.note_compared(name));
            if !mode.verify {
                return Ok(Findings::default());
            }
        }
        let mut plan = Plan {
            required: Some(required.clone()),
            looks_equal,
            mode,
            ..Plan::default()
        };
        let source = elect(&here.1, &seen);
        if let Some(source) = source {
            copies.shape(&mut plan, source, &here).await?;
        }
        let best = (Side::Here, source.map_or(here.1, |source| source.1));
        for target in &seen {
            if !source.is_some_and(|source| std::ptr::eq(source, target)) {
                copies.shape(&mut plan, &best, target).await?;
            }
        }
        let may_defer = may_defer && self.can_defer(component, &here.1, &seen);
        let plan = Arc::new(plan);
        if may_defer {
            // A commit must find these on every copy.
            let windows = component.uncommitted.lock().windows();
            drop(guard);
            for offset in windows {
                copies.window(&plan, offset).await?;
            }
            self.group.state.lock().deferred.insert(name, plan);
            required.iter().for_each(|it| it.doubt(name));
            return Ok(Findings::default());
        }
        drop(guard);
        let findings = copies.run(&plan).await?;
        if source.is_some() && rank(&here.1).is_none_or(|it| it.0 < component.glance().floor) {
            tracing::warn!("took {} from another copy", component.key);
        }
        Ok(findings)
    }

    /// Whether the copies are long, and differ at most by writes that were never committed.
    fn can_defer(&self, component: &Component, here: &Summary, seen: &[Seen]) -> bool {
        let all = || seen.iter().map(|(_, summary)| summary).chain([here]);
        let floors = all().filter_map(|it| it.floor.map(Version::from));
        let floor = floors.fold(FIRST_VERSION, Version::max);
        let is_current = |it: &Summary| it.version.is_none() || version_of(it) >= floor;
        all().all(|it| it.usable && is_current(it) && it.change_number == here.change_number)
            && component.summary().length > DEFER_BYTES_MIN
            && self.group.state.lock().deferred.len() < DEFERRED_MAX
    }

    /// Makes one member's copy like this server's, whatever its version.
    pub(super) async fn push(
        &self,
        session: &Arc<Session>,
        component: &Arc<Component>,
        mode: Mode,
    ) -> Result<Findings> {
        let (copies, guard) = (self.copies(component), component.lock(WHOLE).await);
        let here = (Side::Here, component.summary());
        let mut plan = Plan {
            mode,
            ..Plan::default()
        };
        for target in copies.survey([session.clone()]).await? {
            copies.shape(&mut plan, &here, &target).await?;
        }
        if plan.pairs.is_empty() {
            if here.1.usable {
                session.note_compared(component.key.name);
            }
            return Ok(plan.progress.into_inner().findings);
        }
        drop(guard);
        copies.run(&plan).await
    }

    /// Undoes a change that some copy had no room for.
    pub async fn even_out(&self, component: &Arc<Component>) {
        // The copy here is made the source, so it must first have all that the others have.
        let compared = self.compare(component).await;
        for replica in self.replicas().unwrap_or_default() {
            let session = &replica.session;
            if compared.is_err()
                || self
                    .push(session, component, Mode::default())
                    .await
                    .is_err()
                || self.drop_extra(session, component).await.is_err()
            {
                session.end();
            }
        }
    }

    /// Deletes one member's copy of a component that does not exist here.
    pub(super) async fn drop_extra(
        &self,
        session: &Arc<Session>,
        component: &Arc<Component>,
    ) -> Result<()> {
        let _guard = component.lock(WHOLE).await;
        if !component.summary().exists {
            let there = Side::There(session.clone());
            self.copies(component)
                .apply(&there, &[REMOVE, SYNC])
                .await?;
            session.note_compared(component.key.name);
        }
        Ok(())
    }

    /// Reads this server's copy of a range, and mends what does not match its checksums.
    pub async fn scrub(
        &self,
        component: &Arc<Component>,
        range: Range<u64>,
        paced: bool,
    ) -> Result<Findings> {
        let (mut findings, mut offset) = (Findings::default(), range.start);
        while offset < range.end.min(component.summary().length) {
            let window = layout::window(offset);
            let guard = component.lock(window.clone()).await;
            if !component.summary().usable {
                break;
            }
            let (reply, found) = self.copies(component).mend(window.start).await?;
            drop(guard);
            findings |= found;
            offset = reply.next_offset.max(window.end);
            if paced {
                let bytes = reply.sums.len() as u64 * BLOCK;
                self.core.repairs.pace(bytes).await;
            }
        }
        Ok(findings)
    }
}

impl Copies<'_> {
    async fn survey(&self, sessions: impl IntoIterator<Item = Arc<Session>>) -> Result<Vec<Seen>> {
        let one = |session| async move {
            let side = Side::There(session);
            let summary = self.summary(&side).await?;
            Ok::<_, Error>((side, summary))
        };
        try_join_all(sessions.into_iter().map(one).collect::<Vec<_>>()).await
    }

    /// Gives a target its source's length, and adds the two to the plan if their content needs
    /// comparing. The caller holds the lock on the whole component.
    async fn shape(
        &self,
        plan: &mut Plan,
        (from, source): &Seen,
        (to, target): &Seen,
    ) -> Result<()> {
        let name = self.component.key.name;
        let is_half_a_copy = !source.exists && target.exists && !target.usable;
        if is_half_a_copy && self.component.glance().is_current() {
            // A power loss has since taken away what it was a copy of.
            self.apply(to, &[REMOVE, SYNC]).await?;
        }
        if !source.usable || are_equal(source, target) && !plan.mode.verify {
            return Ok(());
        }
        let mut pair = self.pair(from.clone(), source, to.clone(), target);
        let is_first = plan.pairs.is_empty() || matches!(plan.pairs[0].from, Side::Here);
        pair.were_equal = matches!(to, Side::There(session) if session.is_compared(name))
            && plan.mode.verify
            && is_first
            && pair.is_tie
            && !(source.in_doubt || target.in_doubt);
        let findings = &mut plan.progress.get_mut().findings;
        let mut steps = Vec::new();
        if !target.usable {
            findings.repaired = true;
            // A member that is not in sync is never read, so it needs no label.
            let is_unread = matches!(to, Side::There(it) if !self.primary.has_missed_nothing(it));
            steps.push(match is_unread && !target.exists {
                true => Action::Create(source.change_number),
                false => Action::SetIncomplete(true),
            });
        } else if pair.were_equal && target.length > source.length {
            findings.damaged = Some(source.length);
            return Ok(());
        } else if target.change_number > source.change_number {
            // What that change cut off is about to come back.
            steps.extend([Action::SetChangeNumber(source.change_number), SYNC]);
        }
        findings.repaired |= !pair.is_current;
        if target.length != source.length || !target.usable {
            findings.repaired = true;
            pair.were_equal = false;
            steps.push(Action::SetLength(source.length));
        }
        if !steps.is_empty() {
            self.apply(to, &steps).await?;
        }
        plan.pairs.push(pair);
        Ok(())
    }
}
