//! Whether the service address is this cluster's to take.
//!
//! A new leader cannot tell a stranger from its own predecessor, whose host may keep the address
//! for some seconds. So every server keeps track of when its cluster last held the address. If that
//! was moments ago, a leader takes it at once, and a failover waits for nothing. Otherwise it first
//! makes sure that nobody answers there.

use std::{io, net::SocketAddr, time::Duration};

use parking_lot::Mutex;
use tokio::{
    net::TcpStream,
    time::{Instant, sleep, timeout},
};
use tonic::Code;
use weft_proto::{
    control::v1::{ClaimRequest, ClaimResponse, admin_client::AdminClient},
    env::Env,
};

/// After this, no earlier leader's host has the address any more.
const CLAIM_LIFETIME: Duration = Duration::from_secs(2 * super::LIFETIME_SECONDS as u64);
/// How long an address that is somebody else's must be silent. It outlasts that cluster's claim,
/// so the address is not taken during a failover there.
const VACANCY: Duration = Duration::from_secs(10);
/// The same for a server that has answered only briefly, and so may be an earlier leader of ours.
const FAILOVER: Duration = Duration::from_secs(3);
/// A host on the same link answers from its kernel.
const PROBE_TIMEOUT: Duration = Duration::from_millis(300);
const PROBE_PAUSE: Duration = Duration::from_millis(500);
const ASK_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    Us,
    Other,
}

/// Who was last known to hold the address, and when.
#[derive(Default)]
pub(super) struct Claim(Mutex<Option<(Owner, Instant)>>);

impl Claim {
    fn owner(&self) -> Option<Owner> {
        let (owner, seen) = (*self.0.lock())?;
        (seen.elapsed() < CLAIM_LIFETIME).then_some(owner)
    }

    pub(super) fn holds(&self) -> bool {
        self.owner() == Some(Owner::Us)
    }

    pub(super) fn note(&self, owner: Owner) {
        *self.0.lock() = Some((owner, Instant::now()));
    }

    pub(super) fn describe(&self) -> ClaimResponse {
        ClaimResponse {
            holds: self.holds(),
            is_taken: self.owner() == Some(Owner::Other),
        }
    }

    /// Keeps a follower's claim in step with its leader's.
    pub(super) async fn follow(&self, env: &Env, leader: &str) {
        let mut client = AdminClient::new(env.channel(leader));
        loop {
            match client.claim(ClaimRequest {}).await {
                Ok(reply) if reply.get_ref().holds => self.note(Owner::Us),
                Ok(reply) if reply.get_ref().is_taken => self.note(Owner::Other),
                // The first release always takes the address.
                Err(status) if status.code() == Code::Unimplemented => self.note(Owner::Us),
                _ => {}
            }
            sleep(self.owner().map_or(ASK_PAUSE / 10, |_| ASK_PAUSE)).await;
        }
    }

    /// Waits until nobody answers at `address`. Calls `taken` while it is somebody else's.
    pub(super) async fn await_vacancy(&self, address: SocketAddr, taken: impl Fn()) {
        tracing::info!("checking that nobody answers at {address}");
        let began = Instant::now();
        let mut is_taken = self.owner() == Some(Owner::Other);
        let (mut heard, mut silence) = (began, Duration::ZERO);
        loop {
            let answer = probe(address).await;
            if answer == Answer::Server {
                silence = FAILOVER;
            }
            if answer != Answer::Silence {
                heard = Instant::now();
                is_taken |= began.elapsed() > CLAIM_LIFETIME;
            } else if heard.elapsed() >= if is_taken { VACANCY } else { silence } {
                return;
            }
            if is_taken {
                self.note(Owner::Other);
                taken();
            }
            sleep(PROBE_PAUSE).await;
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Server,
    /// A host has the address, as one does for a moment after its server was killed.
    Refusal,
    Silence,
}

async fn probe(address: SocketAddr) -> Answer {
    match timeout(PROBE_TIMEOUT, TcpStream::connect(address)).await {
        Ok(Ok(_)) => Answer::Server,
        Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => Answer::Refusal,
        _ => Answer::Silence,
    }
}
