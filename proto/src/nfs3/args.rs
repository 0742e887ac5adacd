//! The procedures and their arguments (RFC 1813, 3.3).

use bytes::Bytes;

use super::{Fh, NewAttrs, Place, SpecData, Stable, Time, Verifier};
use crate::xdr::{Decoder, Encoder, Error, Payload, xdr_enum, xdr_struct, xdr_union};

xdr_struct! {
    struct SetAttrArgs { file: Fh, attrs: NewAttrs, if_changed_at: Option<Time> }
    struct AccessArgs { file: Fh, access: u32 }
    /// For READ and COMMIT.
    struct RangeArgs { file: Fh, offset: u64, count: u32 }
    struct WriteArgs { file: Fh, offset: u64, count: u32, stable: Stable, data: Bytes as Payload }
    struct CreateArgs { place: Place, how: CreateHow }
    struct MkdirArgs { place: Place, attrs: NewAttrs }
    struct SymlinkArgs { place: Place, attrs: NewAttrs, target: Bytes }
    struct MknodArgs { place: Place, node: Node }
    struct RenameArgs { from: Place, to: Place }
    struct LinkArgs { file: Fh, place: Place }
    struct ReadDirArgs { directory: Fh, cookie: u64, verifier: Verifier, count: u32 }
    /// The `count` of `listing` bounds only the names, ids and cookies.
    struct ReadDirPlusArgs { listing: ReadDirArgs, max_count: u32 }
}

xdr_union! {
    enum CreateHow { Unchecked(NewAttrs) = 0, Guarded(NewAttrs) = 1, Exclusive(u64) = 2 }

    /// What MKNOD makes. The types with no value get `BADTYPE`.
    enum Node {
        Regular = 1,
        Directory = 2,
        Block { attrs: NewAttrs, device: SpecData } = 3,
        Character { attrs: NewAttrs, device: SpecData } = 4,
        Symlink = 5,
        Socket(NewAttrs) = 6,
        Fifo(NewAttrs) = 7,
    }
}

macro_rules! procedures {
    ($($name:ident($args:ty) = $number:literal,)+) => {
        xdr_enum! { enum Procedure { $($name = $number),+ } }

        /// A call to any procedure but NULL.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Args {
            $($name($args),)+
        }

        impl Args {
            /// Gives nothing if there is no such procedure.
            pub fn decode(number: u32, body: Bytes) -> Result<Option<Self>, Error> {
                let mut input = Decoder::new(body);
                Ok(Some(match number {
                    $($number => Self::$name(input.get()?),)+
                    _ => return Ok(None),
                }))
            }

            /// Gives the procedure's number.
            pub fn encode(&self, out: &mut Encoder) -> u32 {
                match self {
                    $(Self::$name(args) => {
                        out.put(args);
                        $number
                    })+
                }
            }
        }
    };
}

procedures! {
    GetAttr(Fh) = 1,
    SetAttr(SetAttrArgs) = 2,
    Lookup(Place) = 3,
    Access(AccessArgs) = 4,
    ReadLink(Fh) = 5,
    Read(RangeArgs) = 6,
    Write(WriteArgs) = 7,
    Create(CreateArgs) = 8,
    Mkdir(MkdirArgs) = 9,
    Symlink(SymlinkArgs) = 10,
    Mknod(MknodArgs) = 11,
    Remove(Place) = 12,
    Rmdir(Place) = 13,
    Rename(RenameArgs) = 14,
    Link(LinkArgs) = 15,
    ReadDir(ReadDirArgs) = 16,
    ReadDirPlus(ReadDirPlusArgs) = 17,
    FsStat(Fh) = 18,
    FsInfo(Fh) = 19,
    PathConf(Fh) = 20,
    Commit(RangeArgs) = 21,
}

impl Args {
    /// The object that the call is about. Of two, the directory that gets a new name.
    pub fn object(&self) -> &Fh {
        match self {
            Self::GetAttr(file)
            | Self::SetAttr(SetAttrArgs { file, .. })
            | Self::Access(AccessArgs { file, .. })
            | Self::Read(RangeArgs { file, .. })
            | Self::Write(WriteArgs { file, .. })
            | Self::Commit(RangeArgs { file, .. })
            | Self::ReadLink(file)
            | Self::FsStat(file)
            | Self::FsInfo(file)
            | Self::PathConf(file) => file,
            Self::ReadDir(listing) | Self::ReadDirPlus(ReadDirPlusArgs { listing, .. }) => {
                &listing.directory
            }
            Self::Lookup(place)
            | Self::Create(CreateArgs { place, .. })
            | Self::Mkdir(MkdirArgs { place, .. })
            | Self::Symlink(SymlinkArgs { place, .. })
            | Self::Mknod(MknodArgs { place, .. })
            | Self::Remove(place)
            | Self::Rmdir(place)
            | Self::Rename(RenameArgs { to: place, .. })
            | Self::Link(LinkArgs { place, .. }) => &place.directory,
        }
    }
}
