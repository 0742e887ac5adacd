//! What a metadata server makes of bad bytes from a peer that has the secret.

use tonic::Code;
use weft_harness::{Cluster, SECRET};
use weft_proto::{
    control::{
        Secret,
        v1::{Envelope, HelloRequest, Postmark, peer_client::PeerClient},
    },
    env::System,
    net::port,
};

/// The key of a group with a number that no field has.
const GROUP_BEGINS: [u8; 2] = [0xa3, 0x06];

/// The bytes as the value of a field.
fn within(field: u8, bytes: &[u8]) -> Vec<u8> {
    let mut out = vec![field << 3 | 2];
    prost::encode_length_delimiter(bytes.len(), &mut out).unwrap();
    [&out, bytes].concat()
}

/// The `protobuf` crate would overflow its stack on each of these (RUSTSEC-2024-0437).
#[tokio::test(flavor = "multi_thread")]
async fn a_raft_message_that_nests_without_end_stops_no_server() {
    let mut cluster = Cluster::of(1, 0).start();
    let env = System::env(Some(Secret::new(SECRET).unwrap()));
    let address = format!("{}:{}", cluster.mds[0].ip(), port::MDS_GRPC);
    let mut peer = PeerClient::new(env.channel(&address));
    let hello = peer.hello(HelloRequest {}).await.unwrap().into_inner();
    let roster = hello.roster.unwrap();
    let postmark = Postmark {
        cluster: roster.cluster,
        generation: roster.generation,
        from: hello.id ^ 1,
        from_address: address,
        to: hello.id,
    };
    let deep = GROUP_BEGINS.repeat(500_000);
    // In an entry; and in a snapshot, whose field is passed over whole.
    let (in_entry, in_snapshot) = (within(7, &deep), within(9, &within(2, &within(1, &deep))));
    let refused = Some(Code::InvalidArgument);
    for (message, expected) in [(deep, refused), (in_entry, refused), (in_snapshot, None)] {
        let envelope = Envelope {
            postmark: Some(postmark.clone()),
            message: message.into(),
            ..Envelope::default()
        };
        let delivered = peer.deliver(futures_util::stream::iter([envelope])).await;
        assert_eq!(delivered.err().map(|status| status.code()), expected);
    }
    assert!(cluster.mds[0].is_running());
    cluster.weft(&["ls", &cluster.url("/")]).ok();
}
