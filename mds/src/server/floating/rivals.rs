//! Hearing another host announce the service address. A holder cannot probe for that, since its
//! own kernel would answer.

use std::{
    io::{self, Read},
    net::IpAddr,
};

use socket2::{Domain, Protocol, Socket, Type};

use super::announce::{ARP_REQUEST, ETHERTYPE_ARP, NEIGHBOUR_ADVERTISEMENT, TARGET_LINK_ADDRESS};

pub(super) type Mac = [u8; 6];

/// More than a socket's buffer holds, and an end to reading during a flood.
const PACKETS_MAX: usize = 1024;

pub(super) struct Listener {
    ip: IpAddr,
    socket: Socket,
}

impl Listener {
    pub(super) fn open(ip: IpAddr) -> io::Result<Self> {
        let arp = Protocol::from(i32::from(ETHERTYPE_ARP.to_be()));
        let socket = match ip {
            IpAddr::V4(_) => Socket::new(Domain::PACKET, Type::DGRAM, Some(arp)),
            IpAddr::V6(_) => Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6)),
        }?;
        socket.set_nonblocking(true)?;
        Ok(Self { ip, socket })
    }

    /// The lowest link address, other than `own`, that has announced since the last call.
    pub(super) fn heard(&self, own: Option<Mac>) -> Option<Mac> {
        let mut packet = [0; 64];
        let next = |_| {
            let length = (&self.socket).read(&mut packet).ok()?;
            Some(announcer(self.ip, &packet[..length]))
        };
        let announcers = (0..PACKETS_MAX).map_while(next).flatten();
        announcers.filter(|&mac| Some(mac) != own).min()
    }
}

/// Answers to solicitations do not count, since a switch or a router may give them by proxy.
fn announcer(ip: IpAddr, packet: &[u8]) -> Option<Mac> {
    match ip {
        IpAddr::V4(ip) => {
            let (&mac, rest) = packet.strip_prefix(&ARP_REQUEST)?.split_first_chunk()?;
            let target = rest.strip_prefix(&ip.octets())?.get(6..10)?;
            (target == ip.octets()).then_some(mac)
        }
        IpAddr::V6(ip) => {
            let (header, rest) = packet.split_first_chunk::<8>()?;
            let [kind, _, _, _, flags, ..] = NEIGHBOUR_ADVERTISEMENT;
            let option = rest.strip_prefix(&ip.octets())?;
            let mac = option.strip_prefix(&TARGET_LINK_ADDRESS)?.first_chunk()?;
            ([header[0], header[4]] == [kind, flags]).then_some(*mac)
        }
    }
}
