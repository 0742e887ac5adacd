//! The users that make the calls.

use std::cell::Cell;

/// The group that the first two ordinary users share.
pub const TEAM: u32 = 2000;

/// A user id, which is also the id of the user's own group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User(pub u32);

impl User {
    pub const ROOT: Self = Self(0);
    pub const ALL: [Self; 4] = [Self::ROOT, Self(1001), Self(1002), Self(1003)];

    /// Makes this thread's calls on files those of the user. For any but root, Linux then drops
    /// the capabilities that concern files.
    #[allow(unsafe_code)]
    pub fn assume(self) {
        thread_local!(static CURRENT: Cell<Option<User>> = const { Cell::new(None) });
        if CURRENT.replace(Some(self)) == Some(self) {
            return;
        }
        let groups: &[u32] = if matches!(self.0, 1001 | 1002) {
            &[TEAM]
        } else {
            &[]
        };
        // SAFETY: the only pointer is to `groups`, with its length. The C library's own
        // `setgroups` would signal every other thread.
        unsafe {
            assert_eq!(
                libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()),
                0
            );
            libc::setfsgid(self.0);
            libc::setfsuid(self.0);
        }
    }
}
