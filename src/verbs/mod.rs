//! The verbs. Each is a module with a clap `Args` struct and an `async fn run(Args) -> Result<()>`.

mod backup;
mod bench;
mod clients;
mod completions;
mod doctor;
mod ds;
mod export;
mod files;
mod man;
mod mds;
mod members;
mod quota;
mod ready;
mod restore;
mod secret;
mod status;
mod storage;
mod striping;
mod up;
mod upgrade;

use std::io;

use tokio::runtime::Runtime;

macro_rules! verbs {
    ($($variant:ident => $($module:ident)::+,)+) => {
        #[derive(clap::Subcommand)]
        pub enum Verb {
            $($variant($($module)::+::Args),)+
        }

        impl Verb {
            pub async fn run(self) -> anyhow::Result<()> {
                match self {
                    $(Self::$variant(args) => $($module)::+::run(args).await,)+
                }
            }
        }
    };
}

// In the order of `weft --help`, which shows the comment on each `Args`.
verbs! {
    Up => up,
    Mds => mds,
    Ds => ds,
    Secret => secret,
    Status => status,
    Drain => storage::drain,
    RemoveDs => storage::remove_ds,
    Rebalance => storage::rebalance,
    Fsck => storage::fsck,
    Ready => ready,
    Doctor => doctor,
    Export => export,
    Quota => quota,
    Clients => clients,
    Policy => striping::policy,
    Layout => striping::layout,
    TransferLeader => members::transfer,
    RemoveMds => members::remove,
    Upgrade => upgrade,
    Backup => backup,
    Restore => restore,
    Ls => files::ls,
    Put => files::put,
    Get => files::get,
    Bench => bench,
    Completions => completions,
    Man => man,
}

impl Verb {
    pub fn runtime(&self) -> io::Result<Runtime> {
        match self {
            Self::Mds(args) => args.threads.runtime(),
            Self::Ds(args) => args.threads.runtime(),
            _ => Runtime::new(),
        }
    }

    pub fn is_server(&self) -> bool {
        matches!(self, Self::Up(_) | Self::Mds(_) | Self::Ds(_))
    }
}
