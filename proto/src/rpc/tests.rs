//! Connections joined in memory, in paused time.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex},
    time::{sleep, timeout},
};

use super::*;
use crate::env::System;

const PROGRAM: u32 = 7;
const ECHO: u32 = 1;
const ECHO_LATER: u32 = 2;
const ASK_BACK: u32 = 3;
const CLOSE: u32 = 4;
const SILENCE: u32 = 5;
const LARGE: u32 = 6;

#[derive(Default)]
struct Echo {
    calls: AtomicUsize,
}

impl Service for Echo {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        (program == PROGRAM).then_some(3..=4)
    }

    async fn call(&self, mut call: Call) -> Outcome {
        self.calls.fetch_add(1, Relaxed);
        match call.procedure.number {
            ECHO_LATER => sleep(Duration::from_secs(10)).await,
            ASK_BACK => {
                call.body = ask(&call.connection, ECHO, call.body.clone())
                    .await
                    .unwrap()
            }
            CLOSE => return Outcome::Close,
            SILENCE => return Outcome::Silence,
            LARGE => call.body = vec![0; IO_BYTES_MAX as usize].into(),
            _ => {}
        }
        Outcome::Reply(call.body.into())
    }
}

async fn ask(connection: &Connection, number: u32, body: Bytes) -> Result<Bytes, CallError> {
    let procedure = Procedure {
        program: PROGRAM,
        version: 4,
        number,
    };
    connection
        .call(procedure, &Credential::sys(1, 2), body.into())
        .await
}

fn serve(stream: DuplexStream) -> (Connection, Arc<Echo>) {
    let service = Arc::new(Echo::default());
    (
        Connection::start(
            &System::env(None),
            stream,
            Endpoints::default(),
            service.clone(),
        ),
        service,
    )
}

fn pair() -> (Connection, Arc<Echo>) {
    let (near, far) = duplex(10_000);
    (serve(near).0, serve(far).1)
}

/// A record with xid 9 and then `words`.
fn record(words: &[u32]) -> Vec<u8> {
    let header = [1 << 31 | (4 + 4 * words.len() as u32), 9];
    header
        .iter()
        .chain(words)
        .flat_map(|word| word.to_be_bytes())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn replies_find_their_calls_in_any_order_size_and_direction() {
    let (client, _) = pair();
    let calls = (0..90u8).map(|index| {
        let body = Bytes::from(vec![index; [8, 20_000, 600_000][usize::from(index) / 30]]);
        let call = ask(&client, ECHO + u32::from(index % 3), body.clone());
        async move { call.await == Ok(body) }
    });
    assert!(join_all(calls).await.into_iter().all(|echoed| echoed));
}

#[tokio::test(start_paused = true)]
async fn a_call_can_get_silence_or_a_closed_connection() {
    let (client, _) = pair();
    assert!(
        timeout(Duration::from_secs(60), ask(&client, SILENCE, Bytes::new()))
            .await
            .is_err()
    );
    assert!(client.state().waiting.is_empty());
    assert_eq!(
        ask(&client, CLOSE, Bytes::new()).await,
        Err(CallError::Closed)
    );
    client.closed().await;
    assert_eq!(
        ask(&client, ECHO, Bytes::new()).await,
        Err(CallError::Closed)
    );
}

#[tokio::test(start_paused = true)]
async fn headers_are_answered_as_rfc_5531_says() {
    let (mut near, far) = duplex(1000);
    let (_, service) = serve(far);
    for (call, reply) in [
        (&[0, 2, PROGRAM, 3, 0, 0, 0, 0, 0][..], &[1, 0, 0, 0, 0][..]),
        (&[0, 2, PROGRAM + 1, 3, 1, 0, 0, 0, 0], &[1, 0, 0, 0, 1]),
        (&[0, 2, PROGRAM, 5, 1, 0, 0, 0, 0], &[1, 0, 0, 0, 2, 3, 4]),
        (&[0, 3, PROGRAM, 3, 1, 0, 0, 0, 0], &[1, 1, 0, 2, 2]),
        (&[0, 2, PROGRAM, 3, 1, 99, 0, 0, 0], &[1, 1, 1, 1]),
        (
            &[0, 2, PROGRAM, 3, 1, flavor::SYS, 4, 0, 0, 0],
            &[1, 1, 1, 1],
        ),
    ] {
        near.write_all(&record(call)).await.unwrap();
        let mut answer = vec![0; record(reply).len()];
        near.read_exact(&mut answer).await.unwrap();
        assert_eq!(answer, record(reply), "{call:?}");
    }
    assert_eq!(service.calls.load(Relaxed), 0);
}

#[tokio::test(start_paused = true)]
async fn an_over_limit_record_or_another_protocol_closes_the_connection() {
    for input in [
        &(RECORD_BYTES_MAX + 1).to_be_bytes()[..],
        b"GET / HTTP/1.1\r\n",
        &record(&[2]),
    ] {
        let (mut near, far) = duplex(1000);
        serve(far);
        near.write_all(input).await.unwrap();
        assert_eq!(
            timeout(Duration::from_secs(1), near.read(&mut [0]))
                .await
                .unwrap()
                .unwrap(),
            0
        );
    }
}

#[tokio::test(start_paused = true)]
async fn calls_beyond_the_limit_wait_their_turn() {
    let (client, service) = pair();
    let calls = join_all((0..CALLS_MAX + 100).map(|_| ask(&client, ECHO_LATER, Bytes::new())));
    let (replies, started) = tokio::join!(calls, async {
        sleep(Duration::from_secs(5)).await;
        service.calls.load(Relaxed)
    });
    assert_eq!(started, CALLS_MAX);
    assert!(replies.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_reads_no_replies_is_served_only_up_to_the_limit() {
    let (mut near, far) = duplex(100_000);
    let (_, service) = serve(far);
    near.write_all(&record(&[0, 2, PROGRAM, 3, LARGE, 0, 0, 0, 0]).repeat(1000))
        .await
        .unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(
        service.calls.load(Relaxed),
        HELD_BYTES_MAX / IO_BYTES_MAX as usize
    );
}

#[tokio::test(start_paused = true)]
async fn a_busy_connection_gives_way_to_another_on_its_thread() {
    const CALLS: usize = 20_000;
    let (mut near, far) = duplex(4 << 20);
    let calls = record(&[0, 2, PROGRAM, 3, ECHO, 0, 0, 0, 0]).repeat(CALLS);
    near.write_all(&calls).await.unwrap();
    let ((_, busy), (light, _)) = (serve(far), pair());
    ask(&light, ECHO, Bytes::new()).await.unwrap();
    assert!(busy.calls.load(Relaxed) < CALLS);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(busy.calls.load(Relaxed), CALLS);
}
