//! A host that locks a file through NLM.

use std::net::IpAddr;

use weft_proto::{
    nfs3::{Fh, nlm::*},
    xdr::Xdr,
};

use crate::{Program, Rpc, wait_for};

/// Its fields may be changed between calls.
pub struct LockHost {
    pub rpc: Rpc,
    /// The owner, the file and the range that the next call names. At first, the whole file.
    pub lock: Lock,
    pub exclusive: bool,
    /// Its status monitor's number.
    pub state: u32,
}

impl LockHost {
    pub fn new(server: IpAddr, name: &'static str, file: &Fh) -> Self {
        let party = Party {
            host: name.into(),
            file: file.0.clone(),
            owner: name.into(),
        };
        Self {
            rpc: Rpc::new(server),
            lock: Lock {
                party,
                process: 1,
                offset: 0,
                length: 0,
            },
            exclusive: true,
            state: 3,
        }
    }

    pub fn range(&mut self, offset: u64, length: u64) -> &mut Self {
        (self.lock.offset, self.lock.length) = (offset, length);
        self
    }

    pub fn lock_args(&self, block: bool) -> LockArgs {
        LockArgs {
            request: CancelArgs {
                cookie: "cookie".into(),
                block,
                exclusive: self.exclusive,
                lock: self.lock.clone(),
            },
            reclaim: false,
            state: self.state,
        }
    }

    #[track_caller]
    pub fn status(&mut self, procedure: Procedure, args: &impl Xdr) -> Status {
        let res: Res = self.rpc.call(Program::NLM, procedure, args).get().unwrap();
        assert_eq!(res.cookie, "cookie");
        res.status
    }

    /// The status, once the server has stopped asking for patience.
    #[track_caller]
    fn persist(&mut self, procedure: Procedure, args: &impl Xdr) -> Status {
        wait_for("a lock's answer", || {
            Some(self.status(procedure, args)).filter(|status| *status != Status::GracePeriod)
        })
    }

    #[track_caller]
    pub fn try_lock(&mut self) -> Status {
        self.persist(Procedure::Lock, &self.lock_args(false))
    }

    #[track_caller]
    pub fn wait_lock(&mut self) -> Status {
        self.persist(Procedure::Lock, &self.lock_args(true))
    }

    #[track_caller]
    pub fn cancel(&mut self) -> Status {
        self.persist(Procedure::Cancel, &self.lock_args(true).request)
    }

    #[track_caller]
    pub fn unlock(&mut self) {
        let args = UnlockArgs {
            cookie: "cookie".into(),
            lock: self.lock.clone(),
        };
        assert_eq!(self.persist(Procedure::Unlock, &args), Status::Granted);
    }

    /// The lock that is in the way, if there is one.
    #[track_caller]
    pub fn test(&mut self) -> Option<Holder> {
        let args = TestArgs {
            cookie: "cookie".into(),
            exclusive: self.exclusive,
            lock: self.lock.clone(),
        };
        let mut reply = self.rpc.call(Program::NLM, Procedure::Test, &args);
        match reply.get::<Res>().unwrap().status {
            Status::Granted => None,
            Status::Denied => Some(reply.get().unwrap()),
            other => panic!("TEST gave {other:?}"),
        }
    }
}
