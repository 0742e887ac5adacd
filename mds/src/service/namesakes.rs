//! Two machines that give the same client name, which Linux makes from the host name.
//!
//! The second one's mount is refused with nothing but "Operation not permitted", so the log and
//! `weft status` must say why.

use std::{collections::VecDeque, time::Duration};

use super::{Service, Step};
use crate::state::Client;

/// How many clashes the status shows, and for how long after the last try.
const MAX_CLASHES: usize = 16;
const SHOWN_FOR: Duration = Duration::from_secs(3600);
/// How much of a name is shown.
const MAX_NAME_BYTES: usize = 128;

struct Clash {
    /// The address of the machine that came second.
    address: String,
    warning: String,
    at: Duration,
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Clashes(VecDeque<Clash>);

impl Step<'_, '_> {
    /// Notes that `newcomer` has asked for the name under which `known` is at work.
    pub(super) fn note_clash(&mut self, known: &Client, newcomer: &Client) {
        let name = &known.owner[..known.owner.len().min(MAX_NAME_BYTES)];
        let warning = format!(
            "the clients at {} and {} both call themselves {:?}, so only one of them can mount; \
             give each machine its own host name, or its own nfs.nfs4_unique_id",
            known.address,
            newcomer.address,
            String::from_utf8_lossy(name),
        );
        let host = newcomer.address.parse();
        if host.is_ok_and(|host| self.service.is_refusal_news(host)) {
            tracing::warn!("{warning}");
        }
        self.end_clash(newcomer);
        let clashes = &mut self.memory.clashes.0;
        if clashes.len() == MAX_CLASHES {
            clashes.pop_front();
        }
        clashes.push_back(Clash {
            address: newcomer.address.clone(),
            warning,
            at: self.uptime,
        });
    }

    /// The machine has been let in, under another name or because the first has gone.
    pub(super) fn end_clash(&mut self, client: &Client) {
        (self.memory.clashes.0).retain(|clash| clash.address != client.address);
    }
}

impl Service {
    pub(crate) fn client_warnings(&self) -> Vec<String> {
        let now = self.env.uptime();
        self.with_memory(|memory| {
            let recent = memory.clashes.0.iter().filter(|it| now < it.at + SHOWN_FOR);
            recent.map(|clash| clash.warning.clone()).collect()
        })
    }
}
