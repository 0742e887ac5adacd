//! A leader with no Raft and no disk under it, for tests of the layers above.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use weft_proto::id::{ClusterId, LogIndex, Term};

use super::{
    Leader,
    ledger::{Ledger, Tenure},
    rows::Rows,
};

impl Leader {
    /// A leader of an empty store. A task on the current runtime commits its batches.
    pub(crate) fn in_memory() -> Self {
        let leader = Self::uncommitting();
        let ledger = leader.ledger.clone();
        tokio::spawn(async move {
            loop {
                ledger.news.notified().await;
                let count = ledger.take_proposals().len();
                ledger.update(|book| {
                    assert!(book.failure.is_none(), "{:?}", book.failure);
                    book.commit(count);
                    (book.tenure.iter_mut()).for_each(|it| it.conclude_audit(u64::MAX, None));
                });
            }
        });
        leader
    }

    /// Deposes this leader, dropping its uncommitted batches, and gives the next one.
    pub(crate) fn next_term(&self) -> Self {
        self.succeed(Term(self.term.0 + 1))
    }

    pub(super) fn uncommitting() -> Self {
        let rows = Rows::new(Arc::new(BTreeMap::new()), 1 << 20);
        let leader = Self {
            ledger: Arc::new(Ledger::new(rows, usize::MAX, || Duration::ZERO)),
            term: Term(0),
            cluster: ClusterId(0x5eed),
            first_index: LogIndex(1),
        };
        leader.next_term()
    }

    fn succeed(&self, term: Term) -> Self {
        self.ledger.depose();
        let mut tenure = Tenure::new(term, 1);
        tenure.confirm(0, Duration::MAX);
        self.ledger.lock().tenure = Some(tenure);
        Self {
            term,
            ..self.clone()
        }
    }
}
