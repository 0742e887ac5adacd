use std::{future::pending, ops::RangeInclusive};

use futures_util::FutureExt;

use super::*;
use crate::{
    env::System,
    rpc::{Call, IO_BYTES_MAX, Outcome, Service, Transport},
};

/// Reads give their own length in sevens. Writes fail, and those at offset 1 never end.
#[derive(Default)]
struct Server {
    door: Door,
    calls: Mutex<Vec<Call>>,
    ignores_probes: Mutex<bool>,
}

impl Service for Server {
    fn versions(&self, _: u32) -> Option<RangeInclusive<u32>> {
        Some(VERSION..=VERSION)
    }

    async fn call(&self, call: Call) -> Outcome {
        self.calls.lock().push(call.clone());
        match self.door.admit(&call) {
            Ok((Request::Probe, _)) if *self.ignores_probes.lock() => Outcome::Silence,
            Err(refusal) => Outcome::Refuse(refusal),
            Ok((Request::Probe, receipt)) => receipt.succeed(&(), &[]),
            Ok((Request::Read(read), receipt)) => {
                let half = Bytes::from(vec![7; read.length as usize / 2]);
                receipt.succeed(&(), &[half.clone(), half])
            }
            Ok((Request::Write(write), _)) if write.offset == 1 => pending().await,
            Ok((Request::Write(write), receipt)) => {
                receipt.fail(&Status::data_loss(format!("{:?}", write.data)))
            }
        }
    }
}

async fn dial(server: &Arc<Server>, key: &[u8]) -> Result<Lane, Status> {
    let (env, (near, far)) = (System::env(None), tokio::io::duplex(4096));
    Connection::start(&env, far, Endpoints::default(), server.clone());
    Lane::start(&env, near, key).await
}

async fn open() -> (Arc<Server>, Arc<Opening>, Arc<Lane>) {
    let server = Arc::new(Server::default());
    let opening = server.door.open(&System::env(None));
    let lane = dial(&server, &opening.key()).await.unwrap();
    (server, opening, lane.into())
}

fn write_at(offset: u64) -> WriteRequest {
    WriteRequest {
        offset,
        data: "bytes".into(),
        ..Default::default()
    }
}

#[tokio::test]
async fn data_and_failures_arrive_and_leave_the_lane_open() {
    let (_server, _opening, lane) = open().await;
    let failure = lane.seat(0).unwrap().write(write_at(0)).await.unwrap_err();
    assert_eq!(failure.code(), Code::DataLoss);
    assert_eq!(failure.message(), r#"b"bytes""#);
    let read = ReadRequest {
        length: 6,
        ..Default::default()
    };
    assert_eq!(
        lane.seat(0).unwrap().read(read).await.unwrap().data,
        [7; 6][..]
    );
}

#[tokio::test]
async fn only_the_newest_key_opens_the_door_and_only_while_it_is_kept() {
    let (server, first, lane) = open().await;
    assert!(dial(&server, &[0; 16]).await.is_err());
    let second = server.door.open(&System::env(None));
    lane.connection.closed().await;
    assert!(dial(&server, &first.key()).await.is_err());

    let lane = dial(&server, &second.key()).await.unwrap();
    drop(second);
    lane.connection.closed().await;

    let unused = server.door.open(&System::env(None)).key();
    assert!(dial(&server, &unused).await.is_err());
}

#[tokio::test]
async fn a_call_cannot_be_played_again_or_otherwise() {
    let (server, opening, lane) = open().await;
    lane.seat(0).unwrap().write(write_at(0)).await.unwrap_err();
    let mut call = server.calls.lock().pop().unwrap();
    assert!(server.door.admit(&call).is_err());

    let key = Key(opening.key()[..].try_into().unwrap());
    call.body = key.seal(Kind::Call(READ), 3, &[], &[]).into_bytes();
    assert!(server.door.admit(&call).is_err());
    call.procedure.number = READ;
    let mut encrypted = call.clone();
    encrypted.security.transport = Transport::Tls;
    assert!(server.door.admit(&encrypted).is_err());
    let mut elsewhere = call.clone();
    elsewhere.connection = lane.connection.clone();
    assert!(server.door.admit(&elsewhere).is_err());
    assert!(server.door.admit(&call).is_ok());
}

#[tokio::test]
async fn a_call_that_is_given_up_closes_the_lane() {
    let (server, _opening, lane) = open().await;
    assert!(
        lane.seat(0)
            .unwrap()
            .write(write_at(1))
            .now_or_never()
            .is_none()
    );
    assert!(lane.is_closed());
    let far_end = server.calls.lock()[0].connection.clone();
    far_end.closed().await;
}

#[tokio::test(start_paused = true)]
async fn a_lane_stays_open_until_it_falls_silent() {
    let (server, _opening, lane) = open().await;
    assert!(timeout(PROBE_PERIOD * 21 / 2, lane.watch()).await.is_err());
    *server.ignores_probes.lock() = true;
    let mut watch = pin!(lane.watch());
    for _ in 0..20 {
        assert!(timeout(PROBE_PERIOD / 3, &mut watch).await.is_err());
        let read = lane.seat(0).unwrap().read(ReadRequest::default());
        read.await.unwrap();
    }
    assert!(timeout(3 * PROBE_PERIOD, watch).await.is_ok());
    assert!(lane.is_closed());
}

#[tokio::test]
async fn a_full_lane_has_no_seat_until_one_is_left() {
    let (_server, _opening, lane) = open().await;
    for (bytes, expected) in [(IO_BYTES_MAX as usize, 24), (1, 384)] {
        let seats: Vec<_> = (0..1000).map_while(|_| lane.seat(bytes)).collect();
        assert_eq!(seats.len(), expected);
    }
}

#[test]
fn no_bit_before_the_file_data_can_be_changed() {
    let key = Key([3; 16]);
    let sealed = key.seal(Kind::Call(WRITE), 9, b"head", &["data".into()]);
    let sealed = sealed.to_vec();
    let open = |bytes: Vec<u8>| Envelope::of(bytes.into()).filter(|it| key.signed(it));
    assert_eq!(open(sealed.clone()).unwrap().data, "data");
    for bit in 0..(sealed.len() - "data".len()) * 8 {
        let mut forged = sealed.clone();
        forged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(open(forged), None, "bit {bit}");
    }
}
