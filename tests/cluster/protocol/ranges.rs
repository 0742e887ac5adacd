//! The NFSv4.2 operations on ranges, over a file of several stripes.

use weft_client::Compound;
use weft_proto::nfs4::*;

use super::{attrs, expect, open, start};
use crate::nfs::MIB;

#[tokio::test(flavor = "multi_thread")]
async fn holes_are_found_read_and_punched_across_stripes() {
    let (_cluster, session) = start().await;
    let (fh, stateid) = open(&session, "file").await;
    let at = || Compound::at(&fh);
    for offset in [MIB, 4 * MIB] {
        session
            .run(at().write(stateid, offset, Stable::FileSync, vec![7; MIB as usize]))
            .await
            .unwrap();
    }
    let find = async |what, offset| {
        let response = session
            .call(at().op(Op::Seek(SeekArgs {
                stateid,
                offset,
                what,
            })))
            .await
            .unwrap();
        response.seek().map(|found| found.offset)
    };
    assert_eq!(find(seek::DATA, 0).await, Ok(MIB));
    assert_eq!(find(seek::HOLE, MIB).await, Ok(2 * MIB));
    assert_eq!(find(seek::HOLE, 4 * MIB).await, Ok(5 * MIB));
    assert_eq!(find(seek::DATA, 6 * MIB).await, Err(Status::NxIo));
    assert_eq!(find(2, 0).await, Err(Status::UnionNotSupp));

    let read = Op::ReadPlus(ReadArgs {
        stateid,
        offset: MIB / 2,
        count: MIB as u32 / 2 + 3,
    });
    let contents = vec![
        Content::Hole {
            offset: MIB / 2,
            length: MIB / 2,
        },
        Content::Data(Extent {
            offset: MIB,
            data: vec![7; 3].into(),
        }),
    ];
    assert_eq!(
        session.run(at().op(read)).await.unwrap().read_plus(),
        Ok(&ReadPlusRes {
            eof: false,
            contents
        })
    );

    session
        .run(at().op(Op::Deallocate(RangeArgs {
            stateid,
            offset: 0,
            length: 3 * MIB,
        })))
        .await
        .unwrap();
    assert_eq!(find(seek::DATA, 0).await, Ok(4 * MIB));
    session
        .run(at().op(Op::Allocate(RangeArgs {
            stateid,
            offset: 5 * MIB,
            length: 2 * MIB,
        })))
        .await
        .unwrap();
    let grown = attrs(&session, &fh, &[attr::SIZE, attr::SPACE_USED]).await;
    assert_eq!(grown.size, Some(7 * MIB));
    assert!(grown.space_used >= Some(3 * MIB), "{:?}", grown.space_used);
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_moves_bytes_between_stripes_and_checks_its_range() {
    let (_cluster, session) = start().await;
    let ((from, source), (to, destination)) =
        (open(&session, "from").await, open(&session, "to").await);
    session
        .run(Compound::at(&from).write(source, MIB - 2, Stable::Unstable, "abcd"))
        .await
        .unwrap();
    let range = CopyRange {
        source,
        destination,
        source_offset: MIB - 2,
        destination_offset: 3 * MIB - 1,
        count: 0,
    };
    let copy = |to: &Fh, range| {
        let requirements = CopyRequirements {
            consecutive: true,
            synchronous: true,
        };
        Compound::at(&from)
            .save_fh()
            .put_fh(to)
            .op(Op::Copy(CopyArgs {
                range,
                requirements,
                source_servers: Vec::new(),
            }))
    };
    let copied = session
        .run(copy(&to, range).read(destination, 3 * MIB - 2, 99))
        .await
        .unwrap();
    assert_eq!(copied.copy().unwrap().response.count, 4);
    assert_eq!(
        copied.read(),
        Ok(&ReadRes {
            eof: true,
            data: "\0abcd".into()
        })
    );
    let cases = [
        (copy(&to, CopyRange { count: 5, ..range }), Status::Inval),
        (
            copy(
                &to,
                CopyRange {
                    source: destination,
                    ..range
                },
            ),
            Status::BadStateid,
        ),
        (
            Compound::at(&from)
                .save_fh()
                .put_fh(&to)
                .op(Op::Clone(range)),
            Status::NotSupp,
        ),
    ];
    expect(&session, cases).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_keeps_holes_that_span_stripes() {
    let (_cluster, session) = start().await;
    let (from, source) = open(&session, "from").await;
    let (to, destination) = open(&session, "to").await;
    let write = Compound::at(&from).write(source, 4 * MIB, Stable::FileSync, "end");
    session.run(write).await.unwrap();
    let copy = Op::Copy(CopyArgs {
        range: CopyRange {
            source,
            destination,
            source_offset: 0,
            destination_offset: 0,
            count: 0,
        },
        requirements: CopyRequirements {
            consecutive: true,
            synchronous: true,
        },
        source_servers: Vec::new(),
    });
    let copy = Compound::at(&from).save_fh().put_fh(&to).op(copy);
    let copied = session.run(copy.read(destination, 4 * MIB - 1, 9)).await;
    assert_eq!(copied.unwrap().read().unwrap().data, "\0end");
    assert!(attrs(&session, &to, &[attr::SPACE_USED]).await.space_used < Some(MIB));
}
