//! The few route netlink requests that listing and holding addresses take. See rtnetlink(7).
//!
//! Numbers are in the machine's own byte order.

use std::{io, iter, net::IpAddr};

use rustix::{
    io::Errno,
    net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType},
};

const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const RTM_GETLINK: u16 = 18;
const RTM_NEWADDR: u16 = 20;
const RTM_DELADDR: u16 = 21;
const RTM_GETADDR: u16 = 22;

const NLM_F_REQUEST: u16 = 0x1;
const NLM_F_ACK: u16 = 0x4;
const NLM_F_REPLACE: u16 = 0x100;
const NLM_F_DUMP: u16 = 0x300;
const NLM_F_CREATE: u16 = 0x400;

const IFLA_ADDRESS: u16 = 1;
const IFA_ADDRESS: u16 = 1;
const IFA_LOCAL: u16 = 2;
const IFA_CACHEINFO: u16 = 6;
const IFA_F_NODAD: u8 = 0x02;
const IFA_F_DEPRECATED: u8 = 0x20;
const IFA_F_PERMANENT: u8 = 0x80;
const RT_SCOPE_UNIVERSE: u8 = 0;

/// The sizes of `nlmsghdr`, `ifaddrmsg`, `ifinfomsg` and `rtattr`.
const MESSAGE_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
const LINK_HEADER: usize = 16;
const ATTRIBUTE_HEADER: usize = 4;
/// The kernel sends at most 32 KiB at a time.
const DATAGRAM_MAX: usize = 32 << 10;

pub struct Interface {
    pub index: u32,
    /// Absent unless the link is like Ethernet.
    pub mac: Option<[u8; 6]>,
}

pub struct OwnAddress {
    pub interface: u32,
    pub ip: IpAddr,
    pub is_permanent: bool,
    /// It is not to be chosen for new connections, as the service address is not.
    pub is_deprecated: bool,
    /// It is good beyond its own link.
    pub is_global: bool,
}

pub fn addresses() -> io::Result<Vec<OwnAddress>> {
    let parse = |reply: &Vec<u8>| {
        let ([_, _, flags, scope, index @ ..], rest) =
            reply.split_first_chunk::<ADDRESS_HEADER>()?;
        let ip = attribute(rest, IFA_LOCAL).or_else(|| attribute(rest, IFA_ADDRESS))?;
        let ip = (<[u8; 4]>::try_from(ip).map(IpAddr::from))
            .or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from));
        Some(OwnAddress {
            interface: u32::from_ne_bytes(*index),
            ip: ip.ok()?,
            is_permanent: flags & IFA_F_PERMANENT != 0,
            is_deprecated: flags & IFA_F_DEPRECATED != 0,
            is_global: *scope == RT_SCOPE_UNIVERSE,
        })
    };
    let replies = request(RTM_GETADDR, NLM_F_DUMP, &[0; ADDRESS_HEADER])?;
    Ok(replies.iter().filter_map(parse).collect())
}

pub fn interface(index: u32) -> io::Result<Interface> {
    let mut link = [0; LINK_HEADER];
    link[4..8].copy_from_slice(&index.to_ne_bytes());
    let replies = request(RTM_GETLINK, NLM_F_ACK, &link)?;
    let mac = |reply: &Vec<u8>| {
        attribute(reply.get(LINK_HEADER..)?, IFLA_ADDRESS)?
            .try_into()
            .ok()
    };
    let mac = replies.first().and_then(mac);
    Ok(Interface { index, mac })
}

/// Adds an address, or renews it. It is never preferred, so no outgoing connection takes it.
pub fn add(interface: &Interface, ip: IpAddr, prefix: u8, lifetime_seconds: u32) -> io::Result<()> {
    let mut body = describe(interface, ip, prefix);
    let lifetimes = [0, lifetime_seconds, 0, 0].map(u32::to_ne_bytes);
    push_attribute(&mut body, IFA_CACHEINFO, lifetimes.as_flattened());
    request(RTM_NEWADDR, NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE, &body).map(drop)
}

/// Removes an address, if it is there.
pub fn remove(interface: &Interface, ip: IpAddr, prefix: u8) -> io::Result<()> {
    match request(RTM_DELADDR, NLM_F_ACK, &describe(interface, ip, prefix)) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::ADDRNOTAVAIL) => Ok(()),
        result => result.map(drop),
    }
}

fn describe(interface: &Interface, ip: IpAddr, prefix: u8) -> Vec<u8> {
    // Duplicate detection would take a second, and find the previous holder.
    let (family, flags, ip) = match ip {
        IpAddr::V4(ip) => (AddressFamily::INET, 0, ip.octets().to_vec()),
        IpAddr::V6(ip) => (AddressFamily::INET6, IFA_F_NODAD, ip.octets().to_vec()),
    };
    let mut body = vec![family.as_raw() as u8, prefix, flags, 0];
    body.extend(interface.index.to_ne_bytes());
    push_attribute(&mut body, IFA_LOCAL, &ip);
    push_attribute(&mut body, IFA_ADDRESS, &ip);
    body
}

/// The length of `value` is a multiple of 4.
fn push_attribute(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.extend(((ATTRIBUTE_HEADER + value.len()) as u16).to_ne_bytes());
    out.extend(kind.to_ne_bytes());
    out.extend(value);
}

fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let &[a, b, c, d] = attributes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = attributes.get(ATTRIBUTE_HEADER..length)?;
        if u16::from_ne_bytes([c, d]) == wanted {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

/// The kind and body of each message in a datagram.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || {
        let &[length @ .., a, b] = datagram.first_chunk::<6>()?;
        let length = u32::from_ne_bytes(length) as usize;
        let body = datagram.get(MESSAGE_HEADER..length)?;
        datagram = datagram
            .get(length.next_multiple_of(4)..)
            .unwrap_or_default();
        Some((u16::from_ne_bytes([a, b]), body))
    })
}

/// Sends one request to the kernel, and gives the bodies of its replies.
fn request(kind: u16, flags: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let socket = net::socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let mut message = ((MESSAGE_HEADER + body.len()) as u32)
        .to_ne_bytes()
        .to_vec();
    message.extend(kind.to_ne_bytes());
    message.extend((NLM_F_REQUEST | flags).to_ne_bytes());
    message.resize(MESSAGE_HEADER, 0);
    message.extend(body);
    net::send(&socket, &message, SendFlags::empty())?;
    let (mut replies, mut datagram) = (Vec::new(), vec![0; DATAGRAM_MAX]);
    loop {
        let (length, _) = net::recv(&socket, &mut datagram[..], RecvFlags::empty())?;
        for (kind, body) in messages(&datagram[..length]) {
            if kind != NLMSG_ERROR && kind != NLMSG_DONE {
                replies.push(body.to_vec());
                continue;
            }
            return match body
                .first_chunk()
                .map_or(0, |code| i32::from_ne_bytes(*code))
            {
                0 => Ok(replies),
                code => Err(io::Error::from_raw_os_error(-code)),
            };
        }
    }
}
