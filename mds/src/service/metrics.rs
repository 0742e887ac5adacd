//! What a leader counts. The counts start again with each term, as they would at a restart.

use weft_proto::{
    metrics::{Counter, Family, Page, Requests},
    nfs3,
};

use crate::state::State;

pub(crate) struct Metrics {
    pub(crate) nfs3: Requests,
    pub(crate) nfs4: Requests,
    pub(super) recalls: ByKind,
    pub(super) revocations: ByKind,
}

#[derive(Default)]
pub(super) struct ByKind {
    layouts: Counter,
    delegations: Counter,
}

impl ByKind {
    pub(super) fn count(&self, state: &State) {
        match state.as_layout() {
            Some(_) => self.layouts.add(1),
            None => self.delegations.add(1),
        }
    }

    fn write(&self, mut family: Family<'_>) {
        family.with(&[("kind", "layout")], self.layouts.get());
        family.with(&[("kind", "delegation")], self.delegations.get());
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            nfs3: Requests::new("nfs3", nfs3::Procedure::ALL, nfs3::Status::ALL),
            nfs4: Requests::nfs4(),
            recalls: ByKind::default(),
            revocations: ByKind::default(),
        }
    }
}

impl Metrics {
    fn protocols(&self) -> [&Requests; 2] {
        [&self.nfs3, &self.nfs4]
    }

    pub(crate) fn requests(&self) -> u64 {
        self.protocols().into_iter().map(Requests::total).sum()
    }

    pub(crate) fn write(&self, page: &mut Page) {
        page.requests("mds", &self.protocols());
        let asked = "Layouts and delegations that were asked back.";
        self.recalls.write(page.counter("recalls_total", asked));
        let taken = "Layouts and delegations that were taken back by force.";
        (self.revocations).write(page.counter("revocations_total", taken));
    }
}
