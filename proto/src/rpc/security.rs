//! How well a call is protected: what export rules test and grants carry.

use std::{fmt, str::FromStr};

/// The object identifier of Kerberos 5 as a GSS mechanism, as SECINFO gives it (RFC 5661, 2.2.1).
pub const KRB5_OID: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02";

/// How the caller proved who it is, as in the mount option `sec=`. The weakest comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Flavor {
    None = 0,
    #[default]
    Sys = 1,
    /// Kerberos signs the call's header.
    Krb5 = 2,
    /// It also signs the arguments and the result.
    Krb5i = 3,
    /// It also encrypts them.
    Krb5p = 4,
}

/// What the call's connection runs over, as in the mount option `xprtsec=`. The weakest comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Transport {
    #[default]
    Plain = 0,
    Tls = 1,
    /// TLS with a client certificate that the server trusts.
    MutualTls = 2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Security {
    pub flavor: Flavor,
    pub transport: Transport,
}

impl Flavor {
    pub const ALL: [Self; 5] = [Self::None, Self::Sys, Self::Krb5, Self::Krb5i, Self::Krb5p];

    pub fn name(self) -> &'static str {
        ["none", "sys", "krb5", "krb5i", "krb5p"][self as usize]
    }

    pub fn is_kerberos(self) -> bool {
        self >= Self::Krb5
    }

    /// What to offer a caller with this flavor where any will do, the preferred one first. Kerberos
    /// is offered only to one that has shown that both sides can use it.
    pub fn offers(self) -> &'static [Self] {
        match self.is_kerberos() {
            true => &[Self::Sys, Self::Krb5p, Self::Krb5i, Self::Krb5, Self::None],
            false => &[Self::Sys, Self::None],
        }
    }

    /// Its `rpc_gss_service_t` (RFC 2203, section 5), if it is Kerberos.
    pub fn gss_service(self) -> Option<u32> {
        self.is_kerberos().then(|| self as u32 - 1)
    }

    /// Its number in lists that have no room for a GSS triple, such as MOUNT's (RFC 2623, 2.2).
    pub fn pseudo_flavor(self) -> u32 {
        self.gss_service()
            .map_or(self as u32, |service| 390_002 + service)
    }
}

impl Transport {
    pub const ALL: [Self; 3] = [Self::Plain, Self::Tls, Self::MutualTls];

    pub fn name(self) -> &'static str {
        ["none", "tls", "mtls"][self as usize]
    }
}

impl Security {
    /// A number for gRPC messages and stored rows, whose meaning never changes.
    pub fn to_bits(self) -> u32 {
        self.flavor as u32 | (self.transport as u32) << 8
    }

    pub fn from_bits(bits: u32) -> Option<Self> {
        Some(Self {
            flavor: *Flavor::ALL.get(bits as usize & 0xff)?,
            transport: *Transport::ALL.get(bits as usize >> 8)?,
        })
    }

    /// Whether this process reads a reply's bytes, to sign or encrypt them. If so, the reply must
    /// not hold a file mapping, which only the kernel can read safely.
    pub fn reads_reply(self) -> bool {
        self.flavor >= Flavor::Krb5i || self.transport != Transport::Plain
    }
}

impl FromStr for Flavor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|flavor| flavor.name() == text);
        found.ok_or("give none, sys, krb5, krb5i or krb5p")
    }
}

impl FromStr for Transport {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|kind| kind.name() == text);
        found.ok_or("give none, tls or mtls")
    }
}

impl fmt::Display for Flavor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[test]
fn the_numbers_of_each_security_are_fixed() {
    let security = Security {
        flavor: Flavor::Krb5i,
        transport: Transport::MutualTls,
    };
    assert_eq!(security.to_bits(), 0x203);
    assert_eq!(Security::from_bits(0x203), Some(security));
    assert_eq!([0x205, 0x303].map(Security::from_bits), [None; 2]);
    assert_eq!(
        Flavor::ALL.map(Flavor::pseudo_flavor),
        [0, 1, 390_003, 390_004, 390_005]
    );
}
