//! What the hosts of one network may do in an export.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
pub(crate) use weft_proto::control::v1::export_rule::{Access, Squash};
use weft_proto::{
    control::v1,
    rpc::{Flavor, Security, Transport},
};

use crate::{
    error::{Error, Result},
    fs::User,
};

/// All that rules test about a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) host: IpAddr,
    pub(crate) privileged_port: bool,
    pub(crate) security: Security,
}

impl Origin {
    pub(crate) fn new(peer: SocketAddr, security: Security) -> Self {
        Self {
            host: peer.ip().to_canonical(),
            privileged_port: weft_proto::net::is_privileged(peer),
            security,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    pub(crate) network: IpNet,
    pub(crate) access: Access,
    squash: Squash,
    anonymous: User,
    pub(crate) privileged_ports: bool,
    /// Empty for any.
    flavors: Vec<Flavor>,
    transport: Transport,
    pub(crate) built_in: bool,
}

impl Rule {
    /// The rule of loopback and of `--allow`.
    pub(super) fn built_in(network: IpNet) -> Self {
        Self {
            network,
            access: Access::ReadWrite,
            squash: Squash::None,
            anonymous: User::NOBODY,
            privileged_ports: false,
            flavors: Vec::new(),
            transport: Transport::Plain,
            built_in: true,
        }
    }

    /// Rules that shut every host out.
    pub(super) fn denials() -> [Self; 2] {
        let networks = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        networks.map(|network| Self {
            access: Access::Denied,
            built_in: false,
            ..Self::built_in(network)
        })
    }

    /// The error says in words what is wrong.
    pub(crate) fn parse(rule: &v1::ExportRule) -> Result<Self, String> {
        let mut flavors = Vec::new();
        for name in &rule.flavors {
            let flavor = name.parse().map_err(|hint| format!("{name}: {hint}"))?;
            if !flavors.contains(&flavor) {
                flavors.push(flavor);
            }
        }
        let transport = &rule.transport;
        Ok(Self {
            network: parse_network(&rule.network)?,
            access: Access::try_from(rule.access).map_err(|error| error.to_string())?,
            squash: Squash::try_from(rule.squash).map_err(|error| error.to_string())?,
            anonymous: User {
                uid: rule.anonymous_uid,
                gid: rule.anonymous_gid,
                groups: Vec::new(),
            },
            privileged_ports: rule.privileged_ports,
            flavors,
            transport: (transport.parse()).map_err(|hint| format!("{transport}: {hint}"))?,
            built_in: false,
        })
    }

    pub(super) fn to_message(&self) -> v1::ExportRule {
        v1::ExportRule {
            network: self.network.to_string(),
            access: self.access.into(),
            squash: self.squash.into(),
            anonymous_uid: self.anonymous.uid,
            anonymous_gid: self.anonymous.gid,
            privileged_ports: self.privileged_ports,
            flavors: self.flavors.iter().map(Flavor::to_string).collect(),
            transport: self.transport.to_string(),
            built_in: self.built_in,
        }
    }

    /// Tests a call from the rule's network.
    pub(crate) fn check(&self, origin: &Origin) -> Result<()> {
        let Security { flavor, transport } = origin.security;
        let flavor_fits = self.flavors.is_empty() || self.flavors.contains(&flavor);
        if self.access == Access::Denied || self.privileged_ports && !origin.privileged_port {
            Err(Error::Access)
        } else if !flavor_fits || transport < self.transport {
            Err(Error::WrongSecurity)
        } else {
            Ok(())
        }
    }

    /// The least proof that the rule takes. AUTH_SYS counts as none.
    pub(crate) fn least_security(&self) -> Security {
        let weakest = self.flavors.iter().copied().min();
        Security {
            flavor: (weakest.filter(|flavor| flavor.is_kerberos())).unwrap_or(Flavor::None),
            transport: self.transport,
        }
    }

    /// For the log: why [`Self::check`] refuses a call.
    pub(crate) fn objection(&self, origin: &Origin) -> String {
        let Security { flavor, transport } = origin.security;
        if self.access == Access::Denied {
            "denies it".into()
        } else if self.privileged_ports && !origin.privileged_port {
            "takes only calls from ports below 1024".into()
        } else if transport < self.transport {
            format!("needs xprtsec={}", self.transport)
        } else {
            format!("does not take sec={flavor}")
        }
    }

    pub(crate) fn flavors(&self, origin: &Origin) -> &[Flavor] {
        if self.flavors.is_empty() {
            origin.security.flavor.offers()
        } else {
            &self.flavors
        }
    }

    /// Who a user becomes, if somebody else.
    pub(crate) fn squashed(&self, user: &User, flavor: Flavor) -> Option<User> {
        if self.squash == Squash::All || flavor == Flavor::None {
            return Some(self.anonymous.clone());
        }
        if self.squash == Squash::None || !user.is_root() && !user.is_in(0) {
            return None;
        }
        let or = |id, anonymous| if id == 0 { anonymous } else { id };
        let group = |gid: &u32| or(*gid, self.anonymous.gid);
        Some(User {
            uid: or(user.uid, self.anonymous.uid),
            gid: group(&user.gid),
            groups: user.groups.iter().map(group).collect(),
        })
    }
}

/// Hosts are compared in their IPv4 form where they have one, so networks are kept in it too.
pub(crate) fn parse_network(text: &str) -> Result<IpNet, String> {
    const MAPPED_PREFIX_BITS: u8 = 96;
    let network: IpNet = (text.parse()).map_err(|_| format!("{text} is not a network"))?;
    let unmapped = match (network, network.addr().to_canonical()) {
        (IpNet::V6(_), address @ IpAddr::V4(_)) => (network.prefix_len())
            .checked_sub(MAPPED_PREFIX_BITS)
            .and_then(|prefix| IpNet::new(address, prefix).ok()),
        _ => None,
    };
    Ok(unmapped.unwrap_or(network).trunc())
}
