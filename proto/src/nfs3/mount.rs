//! MOUNT, version 3 (RFC 1813, appendix I). Its statuses are among those of NFSv3.

use bytes::Bytes;

use super::Fh;
use crate::xdr::{Linked, Max, xdr_enum, xdr_struct};

pub const PROGRAM: u32 = 100_005;
pub const VERSION: u32 = 3;

xdr_enum! {
    enum Procedure { Mount = 1, Dump = 2, Unmount = 3, UnmountAll = 4, Export = 5 }
}

xdr_struct! {
    struct Path { path: Bytes as Max<1024> }
    struct MountRes { root: Fh, flavors: Vec<u32> }
    struct Mounted { host: Bytes, path: Bytes }
    struct DumpRes { mounts: Vec<Mounted> as Linked }
    struct Export { path: Bytes, hosts: Vec<Bytes> as Linked }
    struct ExportRes { exports: Vec<Export> as Linked }
}
