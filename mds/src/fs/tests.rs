//! Rules of the namespace and of permissions.

use bytes::Bytes;
use weft_proto::id::{FileId, Generation};

use weft_proto::{control::v1::Roster, format::Format};

use super::{
    acl::{Ace, Acl, Inherit, Who},
    attributes::{Changes, NewMode, NewTime},
    directory::Cookie,
    namespace::{New, Place},
    *,
};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn},
};

const ROOT: FileId = FileId::ROOT;

struct Fs {
    txn: Txn<'static>,
    user: User,
    now: Moment,
}

fn user(id: u32) -> User {
    User {
        uid: id,
        gid: id,
        groups: Vec::new(),
    }
}

fn name(text: &str) -> Name {
    Name::new(Bytes::copy_from_slice(text.as_bytes())).unwrap()
}

fn chmod(bits: u32) -> Changes {
    Changes {
        mode: Some(NewMode::whole(bits)),
        ..Changes::default()
    }
}

fn allow(who: Who, id: u32, rights: Rights, inherit: Inherit) -> Ace {
    Ace {
        deny: false,
        flags: inherit.bits(),
        mask: rights.bits(),
        who: who.into(),
        id,
        withheld: 0,
    }
}

fn set_acl(entries: &[Ace]) -> Changes {
    Changes {
        acl: Some(Acl {
            entries: entries.to_vec(),
            flags: 0,
        }),
        ..Changes::default()
    }
}

impl Fs {
    fn new() -> Self {
        let (mut txn, now) = (Txn::new(&()), Moment::default());
        volume::open(&mut txn, now, b"key");
        Self {
            txn,
            user: user(1000),
            now,
        }
    }

    fn inode(&self, file: FileId) -> Inode {
        Inode::load(&self.txn, file).unwrap()
    }

    fn make(
        &mut self,
        directory: FileId,
        text: &str,
        new: New,
        changes: &Changes,
    ) -> Result<FileId> {
        let place = Place {
            directory,
            name: &name(text),
        };
        Ok(
            namespace::create(&mut self.txn, place, new, changes, &self.user, self.now)?
                .0
                .id,
        )
    }

    fn file(&mut self, directory: FileId, text: &str) -> FileId {
        self.make(directory, text, New::File { verifier: None }, &chmod(0o644))
            .unwrap()
    }

    fn directory(&mut self, directory: FileId, text: &str) -> FileId {
        self.make(directory, text, New::Directory, &chmod(0o755))
            .unwrap()
    }

    fn remove(&mut self, directory: FileId, text: &str) -> Result<Inode> {
        let place = Place {
            directory,
            name: &name(text),
        };
        Ok(namespace::remove(&mut self.txn, place, &self.user, self.now)?.0)
    }

    fn rename(&mut self, from: (FileId, &str), to: (FileId, &str)) -> Result<Option<FileId>> {
        let before = self.txn.savepoint();
        let from = Place {
            directory: from.0,
            name: &name(from.1),
        };
        let to = Place {
            directory: to.0,
            name: &name(to.1),
        };
        let renamed = namespace::rename(&mut self.txn, from, to, &self.user, self.now);
        renamed
            .map(|renamed| renamed.replaced)
            .inspect_err(|_| self.txn.roll_back(before))
    }

    fn set(&mut self, file: FileId, changes: &Changes) -> Result<()> {
        let mut inode = self.inode(file);
        attributes::apply(&self.txn, &mut inode, changes, &self.user, self.now)?;
        inode.save(&mut self.txn);
        Ok(())
    }

    fn next(&self, directory: FileId, after: Cookie) -> Option<(Cookie, String)> {
        let mut page =
            directory::list(&self.txn, &self.inode(directory), after, 1, &self.user).unwrap();
        page.pop()
            .map(|(cookie, entry)| (cookie, String::from_utf8(entry.name.into()).unwrap()))
    }

    fn may(&self, id: u32, file: FileId, wanted: Rights) -> bool {
        access::rights(&self.txn, &self.inode(file), &user(id)).contains(wanted)
    }
}

#[test]
fn a_name_is_any_bytes_that_linux_allows() {
    let check = |bytes: &[u8]| Name::new(Bytes::copy_from_slice(bytes)).err();
    assert_eq!(
        [check(b"caf\xe9"), check(&[b'x'; 255]), check(b"...")],
        [None; 3]
    );
    assert_eq!(
        [check(b".."), check(b"a/b"), check(b"a\0")],
        [Some(Error::BadName); 3]
    );
    assert_eq!(check(&[b'x'; 256]), Some(Error::NameTooLong));
    assert_eq!(check(b""), Some(Error::Invalid));
}

#[test]
fn a_listing_meets_each_name_once_even_if_it_renames_them() {
    let mut fs = Fs::new();
    let directory = fs.directory(ROOT, "d");
    for text in ["c", "a", "b"] {
        fs.file(directory, text);
    }
    let (mut met, mut after) = (Vec::new(), Cookie(0));
    while let Some((cookie, text)) = fs.next(directory, after).filter(|_| met.len() < 9) {
        fs.rename((directory, &text), (directory, &format!("{text}.old")))
            .unwrap();
        met.push(text);
        after = cookie;
    }
    assert_eq!(met, ["c", "a", "b"]);
}

#[test]
fn a_replaced_name_keeps_its_place_in_a_listing() {
    let mut fs = Fs::new();
    let old = fs.file(ROOT, "config");
    let (cookie, _) = fs.next(ROOT, Cookie(0)).unwrap();
    fs.file(ROOT, "new");
    assert_eq!(fs.rename((ROOT, "new"), (ROOT, "config")), Ok(Some(old)));
    assert_eq!(fs.next(ROOT, Cookie(0)), Some((cookie, "config".into())));
    assert_eq!((fs.next(ROOT, cookie), fs.inode(old).links), (None, 0));
}

#[test]
fn moving_directories_keeps_link_counts_and_makes_no_loop() {
    let mut fs = Fs::new();
    let (a, b) = (fs.directory(ROOT, "a"), fs.directory(ROOT, "b"));
    let inner = fs.directory(a, "inner");
    let empty = fs.directory(b, "empty");
    fs.file(b, "file");
    assert_eq!(fs.rename((ROOT, "a"), (inner, "a")), Err(Error::Invalid));
    assert_eq!(fs.rename((ROOT, "b"), (ROOT, "a")), Err(Error::NotEmpty));
    assert_eq!(fs.rename((a, "inner"), (b, "file")), Err(Error::Exists));
    assert_eq!(fs.rename((a, "inner"), (b, "empty")), Ok(Some(empty)));
    assert_eq!([a, b, ROOT].map(|id| fs.inode(id).links), [2, 3, 4]);
    assert_eq!(paths_of(&fs.txn, &[inner])[&inner], b"/b/empty");
}

#[test]
fn only_an_owner_deletes_from_a_sticky_directory() {
    let mut fs = Fs::new();
    fs.file(ROOT, "mine");
    fs.user = user(2000);
    assert_eq!(fs.remove(ROOT, "mine").err(), Some(Error::NotOwner));
    fs.user = user(1000);
    assert_eq!(fs.remove(ROOT, "mine").unwrap().links, 0);
}

#[test]
fn a_restored_file_system_reuses_no_file_id() {
    let mut fs = Fs::new();
    let backup = fs.txn.savepoint();
    let lost = fs.file(ROOT, "lost");
    fs.txn.roll_back(backup);
    fs.now.generation = Generation(1);
    assert!(fs.file(ROOT, "new") > lost);
}

#[test]
fn owners_and_chosen_times_need_the_owner_and_chown_ends_set_uid() {
    let mut fs = Fs::new();
    let file = fs.file(ROOT, "f");
    fs.set(file, &chmod(0o6777)).unwrap();
    let give = Changes {
        uid: Some(12345),
        gid: Some(54321),
        ..Changes::default()
    };
    assert_eq!(fs.set(file, &give), Err(Error::NotOwner));
    fs.user = user(2000);
    let touch = |time| Changes {
        modified: Some(time),
        ..Changes::default()
    };
    assert_eq!(
        fs.set(file, &touch(NewTime::At(Time::default()))),
        Err(Error::NotOwner)
    );
    assert_eq!(fs.set(file, &touch(NewTime::Now)), Ok(()));
    fs.user = User::ROOT;
    fs.set(file, &give).unwrap();
    let inode = fs.inode(file);
    assert_eq!((inode.uid, inode.gid, inode.mode), (12345, 54321, 0o777));
}

#[test]
fn every_mode_gives_an_acl_that_says_the_same() {
    let named = Acl {
        entries: vec![allow(Who::User, 7, Rights::all(), Inherit::empty())],
        flags: 0,
    };
    for mode in 0..=0o777 {
        assert_eq!(Acl::from_mode(mode, false).mode(), mode);
        assert_eq!(named.with_mode(mode, mode, true).mode(), mode);
    }
}

#[test]
fn chmod_limits_named_users_to_the_group_bits() {
    let mut fs = Fs::new();
    let file = fs.file(ROOT, "f");
    let read_write = Rights::from_mode(6, false);
    let entries = [Who::Owner, Who::User].map(|who| allow(who, 2000, read_write, Inherit::empty()));
    fs.set(file, &set_acl(&entries)).unwrap();
    assert_eq!(fs.inode(file).mode, 0o600);
    assert!(fs.may(2000, file, read_write) && !fs.may(3000, file, Rights::READ_DATA));
    fs.set(file, &chmod(0o640)).unwrap();
    assert!(fs.may(2000, file, Rights::READ_DATA) && !fs.may(2000, file, Rights::WRITE_DATA));

    // Format 1 cannot store what a chmod withholds.
    for (format, returns) in [(Format::FIRST, false), (Format::CHECKED, true)] {
        let roster = Roster {
            format: format.number(),
            ..Roster::default()
        };
        Table::new(TableId::Cluster).put(&mut fs.txn, &(), &roster);
        fs.set(file, &set_acl(&entries)).unwrap();
        fs.set(file, &chmod(0o600)).unwrap();
        assert!(!fs.may(2000, file, Rights::READ_DATA));
        assert!(
            fs.inode(file)
                .acl
                .unwrap()
                .shown()
                .all(|ace| ace.who() != Who::User)
        );
        fs.set(file, &chmod(0o670)).unwrap();
        assert_eq!(fs.may(2000, file, read_write), returns);
        assert!(!fs.may(2000, file, Rights::EXECUTE));
    }
}

#[test]
fn a_new_file_gets_no_permission_bit_that_the_inherited_acl_leaves_out() {
    let entry = |who, bits| allow(who, 2000, Rights::from_mode(bits, false), Inherit::FILES);
    let nobody = Ace {
        deny: true,
        ..entry(Who::Everyone, 7)
    };
    let (owner, group, named) = (
        entry(Who::Owner, 7),
        entry(Who::OwningGroup, 6),
        entry(Who::User, 6),
    );
    let cases = [
        (vec![owner, named, group, nobody], 0o660),
        (vec![owner, named, group], 0o660),
        (vec![named, nobody], 0o600),
        (vec![named], 0o644),
    ];
    for (mut entries, mode) in cases {
        let mut fs = Fs::new();
        let team = fs.directory(ROOT, "team");
        entries.insert(0, allow(Who::Owner, 0, Rights::all(), Inherit::empty()));
        fs.set(team, &set_acl(&entries)).unwrap();
        let asked = Changes {
            umask: Some(0o022),
            ..chmod(0o666)
        };
        let file = fs
            .make(team, "f", New::File { verifier: None }, &asked)
            .unwrap();
        assert_eq!(fs.inode(file).mode, mode);
        assert!(fs.may(2000, file, Rights::WRITE_DATA));
        assert_eq!(fs.may(3000, file, Rights::READ_DATA), mode & 0o004 != 0);
    }
}

#[test]
fn an_inherited_entry_outweighs_the_umask_and_passes_further_down() {
    let mut fs = Fs::new();
    let top = fs.directory(ROOT, "top");
    let all = Rights::from_mode(7, true);
    let entries = [
        allow(Who::Owner, 0, all, Inherit::empty()),
        allow(Who::User, 2000, all, Inherit::FILES),
    ];
    fs.set(top, &set_acl(&entries)).unwrap();
    let below = fs.directory(top, "below");
    assert!(
        !fs.may(2000, below, Rights::WRITE_DATA),
        "the entry is for files only"
    );
    let masked = Changes {
        umask: Some(0o077),
        ..chmod(0o666)
    };
    let file = fs
        .make(below, "f", New::File { verifier: None }, &masked)
        .unwrap();
    assert_eq!(fs.inode(file).mode, 0o600);
    assert!(fs.may(2000, file, Rights::WRITE_DATA) && !fs.may(2000, file, Rights::EXECUTE));
}

#[test]
fn named_attributes_follow_their_file_and_go_with_it() {
    let mut fs = Fs::new();
    let file = fs.file(ROOT, "f");
    let inode = fs.inode(file);
    let directory =
        namespace::attribute_directory(&mut fs.txn, inode, true, &fs.user, fs.now).unwrap();
    let attribute = fs.file(directory, "colour");
    assert_eq!(
        fs.rename((directory, "colour"), (ROOT, "colour")),
        Err(Error::CrossDevice)
    );
    assert!(fs.may(2000, attribute, Rights::READ_DATA));
    fs.set(file, &chmod(0o600)).unwrap();
    assert!(!fs.may(2000, attribute, Rights::READ_DATA));
    let removed = fs.remove(ROOT, "f").unwrap();
    assert_eq!(
        namespace::destroy(&mut fs.txn, &removed),
        Ok(vec![attribute])
    );
    assert_eq!(Inode::load(&fs.txn, directory), Err(Error::Stale));
}

#[test]
fn extended_attributes_stop_at_their_limit_and_give_the_room_back() {
    let mut fs = Fs::new();
    let file = fs.file(ROOT, "f");
    let (mut inode, value) = (
        fs.inode(file),
        Bytes::from(vec![1; xattr::MAX_XATTR_VALUE_BYTES]),
    );
    let mut set = |name: &'static str, value| {
        xattr::set(
            &mut fs.txn,
            &mut inode,
            (&name.into(), value),
            xattr::Expect::Anything,
            &fs.user,
            fs.now,
        )
    };
    assert_eq!(
        ["a", "b", "c", "a"].map(|name| set(name, Some(&value))),
        [Ok(()); 4]
    );
    assert_eq!(set("d", Some(&value)), Err(Error::XattrTooBig));
    assert_eq!([set("b", None), set("d", Some(&value))], [Ok(()); 2]);
}

#[test]
fn an_acl_cannot_make_a_program_run_as_a_group_that_its_owner_has_left() {
    let mut fs = Fs::new();
    let file = fs.file(ROOT, "program");
    fs.set(file, &chmod(0o2664)).unwrap();
    fs.user.gid = 2000;
    let run = allow(Who::Everyone, 0, Rights::EXECUTE, Inherit::empty());
    fs.set(file, &set_acl(&[run])).unwrap();
    assert_eq!(fs.inode(file).mode, 0o111);
}

#[test]
fn set_group_id_without_group_execute_is_lost_only_to_those_outside_the_group() {
    let mut fs = Fs::new();
    let team = fs
        .make(ROOT, "team", New::Directory, &chmod(0o777))
        .unwrap();
    fs.set(team, &chmod(0o2777)).unwrap();
    fs.user = user(1001);
    let mut make = |name, mode| {
        let file = fs.make(team, name, New::File { verifier: None }, &chmod(mode));
        fs.inode(file.unwrap())
    };
    let (data, program) = (make("data", 0o2666), make("program", 0o2777));
    assert_eq!([data.mode, program.mode], [0o2666, 0o777]);
    let lost = [0, 1000, 1001].map(|id| data.privilege_bits_lost_to(&user(id)));
    assert_eq!(lost, [0, 0, 0o2000]);

    let gid = Some(1001);
    fs.set(
        data.id,
        &Changes {
            gid,
            ..Changes::default()
        },
    )
    .unwrap();
    assert_eq!(fs.inode(data.id).mode, 0o666);
}
