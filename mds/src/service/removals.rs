//! Freeing deleted files' components, in the background and until it is done.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::future::{join_all, try_join_all};
use tokio::time::{sleep, timeout};
use weft_proto::{
    control::v1::{self, remove_request::Component},
    id::{DsId, FileId, GroupId},
};

use super::{Service, Step, io::IO_TIMEOUT};
use crate::{
    data::removal::REMOVALS,
    fleet::{self, Primary},
    replica::Deposed,
};

const COMPONENTS_PER_STEP: usize = 512;

/// Deletions come in runs. Waiting this long after the first lets the rest share its calls.
const GATHER_TIME: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

type Key = (GroupId, FileId, u32);

#[derive(Default)]
struct Page {
    calls: BTreeMap<DsId, (Primary, Vec<Key>)>,
    /// Files that a grant or a write could still bring a component back to.
    exposed: BTreeSet<FileId>,
    /// Something on the page has to wait.
    postponed: bool,
    last: Option<Key>,
}

impl Step<'_, '_> {
    fn plan_removals(&mut self, after: Option<Key>) -> Page {
        let mut page = Page::default();
        for (key, generation) in REMOVALS.scan(self.txn, &(), after.as_ref(), COMPONENTS_PER_STEP) {
            let (group, file, _) = key;
            page.last = Some(key);
            match fleet::primary(self.txn, group) {
                None => REMOVALS.delete(self.txn, &key),
                Some(_) if generation != self.now.generation => {}
                Some(primary) if !self.service.fleet.has_lease(primary.id) => {
                    // Pass over the rest of this group unread, however long its queue has grown.
                    (page.last, page.postponed) = (Some((group, FileId(u64::MAX), u32::MAX)), true);
                    break;
                }
                Some(_) if self.memory.exposures.contains_key(&file) => {
                    page.exposed.insert(file);
                    page.postponed = true;
                }
                Some(primary) => page
                    .calls
                    .entry(primary.id)
                    .or_insert((primary, Vec::new()))
                    .1
                    .push(key),
            }
        }
        page
    }
}

impl Service {
    pub(super) async fn free_components(&self) -> Result<(), Deposed> {
        loop {
            let (mut after, mut postponed) = (None, false);
            loop {
                let page = self.free_page(after).await?;
                (after, postponed) = (page.last, postponed || page.postponed);
                if after.is_none() {
                    break;
                }
                tokio::task::yield_now().await;
            }
            if postponed {
                let _ = timeout(RETRY_INTERVAL, self.deleted.notified()).await;
            } else {
                self.deleted.notified().await;
            }
            sleep(GATHER_TIME).await;
        }
    }

    async fn free_page(&self, after: Option<Key>) -> Result<Page, Deposed> {
        let (mut page, ticket) = self.step(|step| step.plan_removals(after))?;
        let stamp = ticket.await?;
        let remove = async |(server, keys): &(Primary, Vec<Key>)| {
            let component = |&(group, file, stripe): &Key| Component {
                file: file.0,
                stripe,
                group: group.0,
            };
            let components = keys.iter().map(component).collect();
            let request = v1::RemoveRequest {
                stamp: Some(stamp.into()),
                components,
            };
            self.call(
                server,
                IO_TIMEOUT,
                self.fleet.file_data(server).remove(request),
            )
            .await
            .is_ok()
        };
        let removed = join_all(page.calls.values().map(remove)).await;
        page.postponed |= removed.contains(&false);
        let done = page
            .calls
            .values()
            .zip(removed)
            .filter(|(_, removed)| *removed);
        let keys: Vec<Key> = done.flat_map(|((_, keys), _)| keys).copied().collect();
        self.leader
            .run(|txn| keys.iter().for_each(|key| REMOVALS.delete(txn, key)))
            .await?;
        try_join_all(page.exposed.iter().map(|file| self.fence(*file))).await?;
        Ok(page)
    }
}
