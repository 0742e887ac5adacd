//! NFSv4 access control lists, and how they keep in step with the mode (RFC 5661, chapter 6).

use super::{Inode, Rights, User};
use crate::error::{Error, Result};

/// The most entries that a client may set.
pub(crate) const MAX_ACL_ENTRIES: usize = 1024;

bitflags::bitflags! {
    /// RFC 5661, 6.2.1.4.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Inherit: u32 {
        const FILES = 0x1;
        const DIRECTORIES = 0x2;
        const NO_PROPAGATE = 0x4;
        const ONLY = 0x8;
        const INHERITED = 0x80;
    }
}

/// `ACL4_AUTO_INHERIT` and `ACL4_PROTECTED` of RFC 5661, 6.4.3.2.
const AUTO_INHERIT: u32 = 1;
pub(crate) const PROTECTED: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub(crate) enum Who {
    Owner = 0,
    OwningGroup = 1,
    Everyone = 2,
    User = 3,
    Group = 4,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Ace {
    #[prost(bool, tag = "1")]
    pub(crate) deny: bool,
    /// [`Inherit`].
    #[prost(uint32, tag = "2")]
    pub(crate) flags: u32,
    /// [`Rights`].
    #[prost(uint32, tag = "3")]
    pub(crate) mask: u32,
    #[prost(enumeration = "Who", tag = "4")]
    pub(crate) who: i32,
    /// The uid or gid, where `who` needs one.
    #[prost(uint32, tag = "5")]
    pub(crate) id: u32,
    /// Format 2: the [`Rights`] that the mode's group bits keep from `mask` for now.
    #[prost(uint32, tag = "6")]
    pub(crate) withheld: u32,
}

#[derive(Clone, PartialEq, Eq, prost::Message)]
pub(crate) struct Acl {
    #[prost(message, repeated, tag = "1")]
    pub(crate) entries: Vec<Ace>,
    #[prost(uint32, tag = "2")]
    pub(crate) flags: u32,
}

#[derive(Default)]
pub(super) struct Verdict {
    pub(super) allowed: Rights,
    pub(super) denied: Rights,
}

impl Ace {
    fn new(deny: bool, who: Who, rights: Rights) -> Self {
        Self {
            deny,
            mask: rights.bits(),
            who: who.into(),
            ..Self::default()
        }
    }

    fn rights(&self) -> Rights {
        Rights::from_bits_truncate(self.mask)
    }

    /// A named user's or group's entry, with the `barred` rights withheld and all others restored.
    fn masked(self, barred: Rights) -> Self {
        let given = self.mask | self.withheld;
        let withheld = if self.deny { 0 } else { given & barred.bits() };
        Self {
            mask: given & !withheld,
            withheld,
            ..self.with(self.inherit() & Inherit::INHERITED)
        }
    }

    fn inherit(&self) -> Inherit {
        Inherit::from_bits_truncate(self.flags)
    }

    fn with(self, flags: Inherit) -> Self {
        Self {
            flags: flags.bits(),
            ..self
        }
    }

    fn is_effective(&self) -> bool {
        !self.inherit().contains(Inherit::ONLY)
    }

    fn is_inheritable(&self) -> bool {
        self.inherit()
            .intersects(Inherit::FILES | Inherit::DIRECTORIES)
    }

    /// What a new object gets from this entry of its directory (RFC 5661, 6.4.3.1).
    fn passed_down(self, directory: bool) -> Option<Self> {
        let flags = self.inherit();
        let applies = flags.contains(if directory {
            Inherit::DIRECTORIES
        } else {
            Inherit::FILES
        });
        if directory && self.is_inheritable() && !flags.contains(Inherit::NO_PROPAGATE) {
            let mut flags = flags | Inherit::INHERITED;
            flags.set(Inherit::ONLY, !applies);
            return Some(self.with(flags));
        }
        applies.then(|| self.with(Inherit::INHERITED))
    }
}

impl Acl {
    /// The ACL that says what a mode says.
    pub(crate) fn from_mode(mode: u32, directory: bool) -> Self {
        Self::default().with_mode(mode, mode, directory)
    }

    pub(super) fn check(&self, directory: bool) -> Result<()> {
        if self.entries.len() > MAX_ACL_ENTRIES {
            return Err(Error::NoSpace);
        }
        let misplaced = |ace: &Ace| {
            if ace.is_inheritable() {
                !directory
            } else {
                !ace.is_effective()
            }
        };
        if self.entries.iter().any(misplaced) {
            Err(Error::AttributeUnsupported)
        } else {
            Ok(())
        }
    }

    pub(super) fn evaluate(&self, inode: &Inode, user: &User) -> Verdict {
        self.verdict(|ace| match ace.who() {
            Who::Owner => user.uid == inode.uid,
            Who::OwningGroup => user.is_in(inode.gid),
            Who::Everyone => true,
            Who::User => user.uid == ace.id,
            Who::Group => user.is_in(ace.id),
        })
    }

    /// The first entry that mentions a right decides it.
    fn verdict(&self, applies: impl Fn(&Ace) -> bool) -> Verdict {
        let mut verdict = Verdict::default();
        for ace in self
            .entries
            .iter()
            .filter(|ace| ace.is_effective() && applies(ace))
        {
            let open = ace.rights() - verdict.allowed - verdict.denied;
            *(if ace.deny {
                &mut verdict.denied
            } else {
                &mut verdict.allowed
            }) |= open;
        }
        verdict
    }

    pub(super) fn lets_execute(&self) -> bool {
        let lets = |ace: &Ace| !ace.deny && ace.rights().contains(Rights::EXECUTE);
        self.entries
            .iter()
            .any(|ace| ace.is_effective() && lets(ace))
    }

    /// The nine permission bits (RFC 5661, 6.3.2).
    pub(super) fn mode(&self) -> u32 {
        let bits = |who| {
            self.verdict(|ace| ace.who() == who || ace.who() == Who::Everyone)
                .allowed
                .to_mode()
        };
        bits(Who::Owner) << 6 | bits(Who::OwningGroup) << 3 | bits(Who::Everyone)
    }

    /// The permission bits that a new object may have if it inherits this ACL. One with only named
    /// users and groups says nothing of them, and one that leaves the owner out does not lock it out.
    pub(super) fn mode_limit(&self) -> u32 {
        let has = |who| (self.entries.iter()).any(|ace| ace.is_effective() && ace.who() == who);
        match (has(Who::Owner), has(Who::OwningGroup) || has(Who::Everyone)) {
            (true, _) => self.mode(),
            (false, true) => self.mode() | 0o700,
            (false, false) => 0o777,
        }
    }

    /// The entries that clients see.
    pub(crate) fn shown(&self) -> impl Iterator<Item = &Ace> {
        (self.entries.iter()).filter(|ace| ace.mask != 0 || ace.withheld == 0)
    }

    /// Format 1 has no room for withheld rights.
    pub(super) fn forget_withheld(&mut self) {
        self.entries = (self.shown().map(|ace| Ace {
            withheld: 0,
            ..*ace
        }))
        .collect();
    }

    /// The ACL after a change of mode (RFC 5661, 6.4.1.1). Named users and groups have what the
    /// group bits of `ceiling` allow of their entries, until the next change. What is passed down to
    /// new files stays.
    pub(super) fn with_mode(&self, mode: u32, ceiling: u32, directory: bool) -> Self {
        let [owner, group, other, ceiling, all] = [mode >> 6, mode >> 3, mode, ceiling >> 3, 7]
            .map(|bits| Rights::from_mode(bits, directory));
        let named = self
            .entries
            .iter()
            .filter(|ace| ace.is_effective() && matches!(ace.who(), Who::User | Who::Group))
            .map(|ace| ace.masked(all - ceiling));
        let named: Vec<Ace> = named.collect();
        let named_allowed = named
            .iter()
            .filter(|ace| !ace.deny)
            .map(Ace::rights)
            .collect::<Rights>();
        let mut entries = vec![
            Ace::new(false, Who::Owner, owner | Rights::OWNER | Rights::EVERYONE),
            Ace::new(
                true,
                Who::Owner,
                (group | other | named_allowed & all) - owner,
            ),
        ];
        entries.extend(named);
        entries.extend([
            Ace::new(false, Who::OwningGroup, group | Rights::EVERYONE),
            Ace::new(true, Who::OwningGroup, other - group),
            Ace::new(false, Who::Everyone, other | Rights::EVERYONE),
        ]);
        let passed_down = self.entries.iter().filter(|ace| ace.is_inheritable());
        entries.extend(passed_down.map(|ace| ace.with(ace.inherit() | Inherit::ONLY)));
        entries.retain(|ace| ace.mask | ace.withheld != 0);
        // Inherited entries are no longer last, which 6.4.3.2 says to mark.
        let protect = if self.flags & AUTO_INHERIT == 0 {
            0
        } else {
            PROTECTED
        };
        Self {
            entries,
            flags: self.flags | protect,
        }
    }

    /// What a new object in a directory with this ACL starts from, if anything.
    pub(super) fn inherited(&self, directory: bool) -> Option<Self> {
        let entries: Vec<Ace> = self
            .entries
            .iter()
            .filter_map(|ace| ace.passed_down(directory))
            .collect();
        (!entries.is_empty()).then_some(Self {
            entries,
            flags: self.flags & AUTO_INHERIT,
        })
    }
}
