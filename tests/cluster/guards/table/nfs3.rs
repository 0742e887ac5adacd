//! The rows of NFSv3 and of MOUNT.

use bytes::Bytes;
use weft_harness::Program;
use weft_proto::{
    nfs3::*,
    nfs4::{CreateKind, Status, access, share},
    xdr::{Decoder, Encoder, Xdr},
};

use super::{
    ADMITTED, ANYONE, Barrier::*, CHANGES, Case, LOOKS, NEGOTIATES, PROCEDURES_END, READS, Stops,
    Trial, served_if, unlisted,
};
use crate::guards::{holder::Holder, line::Line};

/// NFSv4 has every status of NFSv3 and of MOUNT under the same number.
fn status(mut reply: Decoder) -> Status {
    reply.get().unwrap()
}

/// A call, and how to tell from its reply whether it was served.
fn case(
    line: &Line,
    (program, number, args): (Program, u32, Bytes),
    stops: Stops,
    judge: impl FnOnce(Decoder) -> Status + 'static,
) -> Case {
    let line = line.clone();
    let attempt = async move {
        let reply = line.call(program, number, args).await;
        reply.map_or_else(|refusal| refusal, judge)
    };
    Case::new(format_args!("procedure {number}"), stops, attempt).older()
}

fn call(args: Args) -> (Program, u32, Bytes) {
    let mut body = Encoder::new();
    (Program::NFS3, args.encode(&mut body), body.into_bytes())
}

pub(super) async fn cases(trial: &Trial, holder: &Holder) -> Vec<Case> {
    let (line, file) = (trial.line(), holder.open(share::READ).await);
    let mut cases = Vec::new();
    for &procedure in Procedure::ALL {
        cases.extend(row(&line, holder, (&file.name, &file.fh), procedure).await);
    }
    let others = (0..PROCEDURES_END).filter(|it| Procedure::from_code(*it).is_none());
    cases.extend(others.map(|it| unlisted(&line, Program::NFS3, it, ADMITTED)));
    cases
}

async fn row(
    line: &Line,
    holder: &Holder,
    (name, file): (&str, &Fh),
    procedure: Procedure,
) -> Vec<Case> {
    use Procedure::*;
    let plain = |stops, args| case(line, call(args), stops, status);
    let one = |stops, args| vec![plain(stops, args)];
    let at = |name: &str| Place {
        directory: holder.directory.clone(),
        name: name.to_owned().into(),
    };
    let (place, file, attrs) = (at(&holder.new_name()), file.clone(), NewAttrs::default());
    let range = RangeArgs {
        file: file.clone(),
        offset: 0,
        count: 1,
    };
    let listing = ReadDirArgs {
        directory: holder.directory.clone(),
        cookie: 0,
        verifier: [0; 8],
        count: 512,
    };
    let emptied = NewAttrs {
        size: Some(0),
        ..NewAttrs::default()
    };
    match procedure {
        GetAttr => one(LOOKS, Args::GetAttr(file)),
        FsStat => one(LOOKS, Args::FsStat(file)),
        PathConf => one(LOOKS, Args::PathConf(file)),
        FsInfo => {
            let shows = |mut reply: Decoder| {
                let is_served = reply.get() == Ok(Status::Ok);
                served_if(is_served && reply.get::<FsInfoRes>().unwrap().attrs.is_some())
            };
            let on = |fh: &Fh, stops| case(line, call(Args::FsInfo(fh.clone())), stops, shows);
            vec![on(&holder.directory, NEGOTIATES), on(&file, LOOKS)]
        }
        Access => {
            let ask = |(stops, access)| {
                let has_bit = move |mut reply: Decoder| {
                    let is_served = reply.get() == Ok(Status::Ok);
                    served_if(is_served && reply.get::<AccessRes>().unwrap().access == access)
                };
                let file = file.clone();
                case(
                    line,
                    call(Args::Access(AccessArgs { file, access })),
                    stops,
                    has_bit,
                )
                .wordless()
            };
            [(READS, access::READ), (CHANGES, access::MODIFY)]
                .map(ask)
                .into()
        }
        SetAttr => {
            let mode = NewAttrs {
                mode: Some(0o600),
                ..NewAttrs::default()
            };
            let set = |attrs| {
                let (file, if_changed_at) = (file.clone(), None);
                plain(
                    CHANGES,
                    Args::SetAttr(SetAttrArgs {
                        file,
                        attrs,
                        if_changed_at,
                    }),
                )
            };
            vec![set(mode), set(emptied)]
        }
        Lookup => [name, ".", ".."]
            .map(|it| plain(READS, Args::Lookup(at(it))))
            .into(),
        ReadLink => {
            let (_, link) = holder.make(CreateKind::Symlink("target".into())).await;
            one(LOOKS, Args::ReadLink(link))
        }
        ReadDir => one(READS, Args::ReadDir(listing)),
        ReadDirPlus => {
            let max_count = 1024;
            one(
                READS,
                Args::ReadDirPlus(ReadDirPlusArgs { listing, max_count }),
            )
        }
        Read => one(READS, Args::Read(range)),
        Commit => one(LOOKS, Args::Commit(range)),
        Write => {
            let args = WriteArgs {
                file,
                offset: 0,
                count: 1,
                stable: Stable::Unstable,
                data: "x".into(),
            };
            one(CHANGES, Args::Write(args))
        }
        Create => {
            let create = |place, how| plain(CHANGES, Args::Create(CreateArgs { place, how }));
            vec![
                create(place, CreateHow::Guarded(attrs)),
                create(at(name), CreateHow::Unchecked(emptied)),
            ]
        }
        Mkdir => one(CHANGES, Args::Mkdir(MkdirArgs { place, attrs })),
        Symlink => {
            let target = "target".into();
            one(
                CHANGES,
                Args::Symlink(SymlinkArgs {
                    place,
                    attrs,
                    target,
                }),
            )
        }
        Mknod => {
            let node = Node::Fifo(attrs);
            one(CHANGES, Args::Mknod(MknodArgs { place, node }))
        }
        Link => one(CHANGES, Args::Link(LinkArgs { file, place })),
        Remove => one(
            CHANGES,
            Args::Remove(at(&holder.make(CreateKind::Fifo).await.0)),
        ),
        Rmdir => one(
            CHANGES,
            Args::Rmdir(at(&holder.make(CreateKind::Directory).await.0)),
        ),
        Rename => {
            let from = at(&holder.make(CreateKind::Fifo).await.0);
            one(CHANGES, Args::Rename(RenameArgs { from, to: place }))
        }
    }
}

pub(super) async fn mount_cases(trial: &Trial, holder: &Holder) -> Vec<Case> {
    use mount::Procedure::{self, *};
    let (line, export) = (trial.line(), format!("/{}", trial.name));
    let path = |path: &str| Bytes::from(path.to_owned()).to_bytes();
    let owner = line.as_user(&trial.owner);
    let mounted = owner
        .call(Program::MOUNT, Mount.into(), path(&export))
        .await;
    assert_eq!(status(mounted.unwrap()), Status::Ok);
    let row = |&procedure: &Procedure| {
        let call = |to: &str| (Program::MOUNT, procedure.into(), path(to));
        let (export, host) = (export.clone(), trial.source.ip.to_string());
        match procedure {
            Mount => {
                let inside = format!("{export}/{}", holder.directory_name);
                vec![
                    case(&line, call(&export), NEGOTIATES, status),
                    case(&line, call(&inside), READS, status),
                ]
            }
            Dump => vec![case(&line, call(""), ADMITTED, move |mut reply| {
                let mounts = reply.get::<mount::DumpRes>().unwrap().mounts;
                assert!(mounts.iter().all(|it| it.host == host), "{mounts:?}");
                served_if(!mounts.is_empty())
            })],
            Export => vec![case(
                &line,
                call(""),
                &[Stranger, Denial],
                move |mut reply| {
                    let exports = reply.get::<mount::ExportRes>().unwrap().exports;
                    served_if(exports.iter().any(|it| it.path == export))
                },
            )],
            // They only take a host's own entries off the list that DUMP gives.
            Unmount | UnmountAll => vec![case(&line, call("/other"), ANYONE, |_| Status::Ok)],
        }
    };
    let mut cases = Vec::from_iter(Procedure::ALL.iter().flat_map(row));
    let others = (0..PROCEDURES_END).filter(|it| Procedure::from_code(*it).is_none());
    cases.extend(others.map(|it| unlisted(&line, Program::MOUNT, it, ANYONE)));
    cases
}
