//! The messages of NFSv3, MOUNT, NLM and the portmapper. The first byte picks one.

use bytes::Bytes;
use weft_proto::{
    nfs3::{mount, nlm, portmap, *},
    xdr::Encoder,
};

use super::{filled, round_trip};

/// The bytes below this are NFSv3's procedure numbers.
const PROCEDURES: u8 = 22;
const OTHERS: &[fn(Bytes) -> bool] = &[
    round_trip::<mount::Path>,
    round_trip::<mount::MountRes>,
    round_trip::<mount::DumpRes>,
    round_trip::<mount::ExportRes>,
    round_trip::<nlm::TestArgs>,
    round_trip::<nlm::LockArgs>,
    round_trip::<nlm::UnlockArgs>,
    round_trip::<nlm::ShareArgs>,
    round_trip::<nlm::Restart>,
    round_trip::<nlm::Res>,
    round_trip::<nlm::Holder>,
    round_trip::<portmap::Mappings>,
    round_trip::<portmap::Bindings>,
    round_trip::<LookupRes>,
    round_trip::<ReadRes>,
    round_trip::<WriteRes>,
    round_trip::<CreateRes>,
    round_trip::<ReadDirRes>,
    round_trip::<ReadDirPlusRes>,
    round_trip::<FsInfoRes>,
];

pub fn run(input: &[u8]) -> bool {
    let Some((&kind, body)) = input.split_first() else {
        return false;
    };
    let body = Bytes::copy_from_slice(body);
    if let Some(other) = kind.checked_sub(PROCEDURES) {
        return OTHERS[usize::from(other) % OTHERS.len()](body);
    }
    let Ok(Some(args)) = Args::decode(kind.into(), body) else {
        return false;
    };
    let mut out = Encoder::new();
    assert_eq!(args.encode(&mut out), u32::from(kind));
    assert_eq!(Args::decode(kind.into(), out.into_bytes()), Ok(Some(args)));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let kinds = 0..PROCEDURES + OTHERS.len() as u8;
    filled(kinds.map(|kind| vec![kind]), run)
}
