//! NFSv3 with its side protocols, and NFSv4.0.

mod locks;
mod mount;
mod procedures;
mod resends;
mod sharing;
mod v40;

use bytes::Bytes;
use weft_harness::{Cluster, Program, Rpc};
use weft_proto::{
    nfs3::{mount::MountRes, *},
    xdr::{Decoder, Encoder, Xdr},
};

/// An NFSv3 client that has mounted the root.
struct V3 {
    rpc: Rpc,
    root: Fh,
}

fn start() -> (Cluster, V3) {
    let cluster = Cluster::of(1, 2).start();
    let client = V3::mount(&cluster);
    (cluster, client)
}

/// A result that must fill its reply, or the status of a failure.
#[track_caller]
fn result<T: Xdr>(mut reply: Decoder) -> Result<T, Status> {
    match reply.get().unwrap() {
        Status::Ok => Ok(T::from_bytes(reply.into_unread()).unwrap()),
        status => Err(status),
    }
}

fn mount_path(rpc: &mut Rpc, path: &str) -> Result<MountRes, Status> {
    use weft_proto::nfs3::mount::Procedure;
    result(rpc.call(Program::MOUNT, Procedure::Mount, &bytes(path)))
}

fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

fn place(directory: &Fh, name: &str) -> Place {
    Place {
        directory: directory.clone(),
        name: bytes(name),
    }
}

fn mode(mode: u32) -> NewAttrs {
    NewAttrs {
        mode: Some(mode),
        ..NewAttrs::default()
    }
}

fn size(size: u64) -> NewAttrs {
    NewAttrs {
        size: Some(size),
        ..NewAttrs::default()
    }
}

fn create(place: Place, how: CreateHow) -> Args {
    Args::Create(CreateArgs { place, how })
}

fn mkdir(place: Place) -> Args {
    let attrs = mode(0o777);
    Args::Mkdir(MkdirArgs { place, attrs })
}

fn symlink(place: Place, target: &str) -> Args {
    Args::Symlink(SymlinkArgs {
        place,
        attrs: mode(0o777),
        target: bytes(target),
    })
}

fn mknod(place: Place, node: Node) -> Args {
    Args::Mknod(MknodArgs { place, node })
}

fn rename(from: Place, to: Place) -> Args {
    Args::Rename(RenameArgs { from, to })
}

fn link(file: &Fh, place: Place) -> Args {
    let file = file.clone();
    Args::Link(LinkArgs { file, place })
}

fn set_attr(file: &Fh, attrs: NewAttrs) -> Args {
    Args::SetAttr(SetAttrArgs {
        file: file.clone(),
        attrs,
        if_changed_at: None,
    })
}

fn range(file: &Fh, offset: u64, count: u32) -> RangeArgs {
    RangeArgs {
        file: file.clone(),
        offset,
        count,
    }
}

fn write(file: &Fh, offset: u64, stable: Stable, data: impl Into<Bytes>) -> Args {
    let data = data.into();
    Args::Write(WriteArgs {
        file: file.clone(),
        offset,
        count: data.len() as u32,
        stable,
        data,
    })
}

impl V3 {
    fn mount(cluster: &Cluster) -> Self {
        let mut rpc = Rpc::new(cluster.nfs_ip());
        let root = mount_path(&mut rpc, "/").unwrap().root;
        Self { rpc, root }
    }

    /// A name in the root.
    fn at(&self, name: &str) -> Place {
        place(&self.root, name)
    }

    /// The whole reply, once the server has stopped asking for patience.
    #[track_caller]
    fn send(&mut self, args: &Args) -> Decoder {
        let mut body = Encoder::new();
        let procedure = args.encode(&mut body);
        weft_harness::wait_for("an end to JUKEBOX", || {
            let reply = self.rpc.attempt(Program::NFS3, procedure, &body.to_vec());
            Some(reply.unwrap()).filter(|reply| reply.peek() != Ok(Status::Jukebox.into()))
        })
    }

    #[track_caller]
    fn run<T: Xdr>(&mut self, args: Args) -> T {
        result(self.send(&args)).unwrap()
    }

    #[track_caller]
    fn status(&mut self, args: Args) -> Status {
        self.send(&args).get().unwrap()
    }

    #[track_caller]
    fn make(&mut self, args: Args) -> Fh {
        self.run::<CreateRes>(args).file.unwrap()
    }

    /// Makes a file in the root that anyone may write.
    #[track_caller]
    fn file(&mut self, name: &str) -> Fh {
        self.make(create(self.at(name), CreateHow::Guarded(mode(0o666))))
    }

    #[track_caller]
    fn attrs(&mut self, file: &Fh) -> Attrs {
        self.run(Args::GetAttr(file.clone()))
    }

    #[track_caller]
    fn read(&mut self, file: &Fh, offset: u64, count: u32) -> ReadRes {
        self.run(Args::Read(range(file, offset, count)))
    }
}
