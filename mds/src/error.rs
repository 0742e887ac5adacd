//! Why an operation on files or on client state failed. Each front end maps these to its statuses.

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("only the owner may do that")]
    NotOwner,
    #[error("permission denied")]
    Access,
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("the file has been deleted")]
    Stale,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("is a symbolic link")]
    IsSymlink,
    #[error("not possible for this type of file")]
    WrongType,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("invalid argument")]
    Invalid,
    #[error("a name cannot be . or .., nor hold / or NUL")]
    BadName,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the two are in different trees")]
    CrossDevice,
    #[error("the file would be too large")]
    TooBig,
    #[error("no space left")]
    NoSpace,
    #[error("the quota is used up")]
    Quota,
    #[error("the export is read-only")]
    ReadOnly,
    #[error("the export needs other security")]
    WrongSecurity,
    #[error("data is damaged or missing")]
    Io,
    #[error("not possible just now; try again")]
    Delay,
    #[error("the attribute cannot have that value here")]
    AttributeUnsupported,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the extended attributes would be too large")]
    XattrTooBig,
    #[error("no such client")]
    StaleClient,
    #[error("another user holds that client name")]
    ClientInUse,
    #[error("the client still has sessions or state")]
    ClientBusy,
    #[error("the client has restarted since")]
    OtherIncarnation,
    #[error("no such state")]
    BadState,
    #[error("the state has changed since")]
    OldState,
    #[error("the delegation was revoked")]
    DelegationRevoked,
    #[error("the file is not open for that")]
    OpenMode,
    #[error("another open denies that access")]
    ShareDenied,
    #[error("an open denies that I/O")]
    Locked,
    #[error("an open denies removing the file")]
    FileOpen,
    #[error("locks are still held")]
    LocksHeld,
    #[error("the client holds too much state")]
    TooMuchState,
}
