//! Telling the network that an address has moved here, and its clients that their server has gone.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
};

use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};
use weft_proto::netlink::Interface;

pub(super) const ETHERTYPE_ARP: u16 = 0x0806;
/// Ethernet, IPv4, their address lengths, and "request".
pub(super) const ARP_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 1];
/// The message type, and the Override flag.
pub(super) const NEIGHBOUR_ADVERTISEMENT: [u8; 8] = [136, 0, 0, 0, 0x20, 0, 0, 0];
/// The option's type, and its length in units of 8 bytes.
pub(super) const TARGET_LINK_ADDRESS: [u8; 2] = [2, 1];
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

pub(super) fn announce(
    interface: &Interface,
    server: SocketAddr,
    clients: &[SocketAddr],
) -> io::Result<()> {
    match (server.ip(), interface.mac) {
        (IpAddr::V4(ip), Some(mac)) => send_arp(interface.index, mac, ip)?,
        (IpAddr::V6(ip), Some(mac)) => advertise_neighbour(interface.index, mac, ip)?,
        (_, None) => {}
    }
    if clients.is_empty() {
        return Ok(());
    }
    let socket = raw_socket(server.ip(), Protocol::TCP)?;
    socket.bind(&SocketAddr::new(server.ip(), 0).into())?;
    socket.set_nonblocking(true)?;
    for &client in clients {
        // One unreachable client must not hold up the rest, and each is tried several times.
        let _ = socket.send_to(
            &tickle(server, client),
            &SocketAddr::new(client.ip(), 0).into(),
        );
    }
    Ok(())
}

fn raw_socket(ip: IpAddr, protocol: Protocol) -> io::Result<Socket> {
    let domain = Domain::for_address(SocketAddr::new(ip, 0));
    Socket::new(domain, Type::RAW, Some(protocol))
}

/// An ARP announcement (RFC 5227, section 2.3).
fn send_arp(interface: u32, mac: [u8; 6], ip: Ipv4Addr) -> io::Result<()> {
    let packet = [&ARP_REQUEST[..], &mac, &ip.octets(), &[0; 6], &ip.octets()].concat();
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, None)?;
    socket
        .send_to(&packet, &link_broadcast(interface))
        .map(drop)
}

/// The `sockaddr_ll` of packet(7), which socket2 has no safe way to make.
#[allow(unsafe_code)]
fn link_broadcast(interface: u32) -> SockAddr {
    let mut address = [0_u8; 20];
    address[..2].copy_from_slice(&(i32::from(Domain::PACKET) as u16).to_ne_bytes());
    address[2..4].copy_from_slice(&ETHERTYPE_ARP.to_be_bytes());
    address[4..8].copy_from_slice(&interface.to_ne_bytes());
    address[11] = 6;
    address[12..18].fill(0xff);
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage is larger than the array, whose bytes are a whole `sockaddr_ll` with the
    // family that matches it; and the length given is the array's.
    unsafe {
        *storage.view_as() = address;
        SockAddr::new(storage, address.len() as _)
    }
}

/// An unsolicited neighbour advertisement (RFC 4861, section 7.2.6). The kernel adds the checksum.
fn advertise_neighbour(interface: u32, mac: [u8; 6], ip: Ipv6Addr) -> io::Result<()> {
    let (header, option) = (NEIGHBOUR_ADVERTISEMENT, TARGET_LINK_ADDRESS);
    let packet = [&header[..], &ip.octets(), &option, &mac].concat();
    let socket = raw_socket(ip.into(), Protocol::ICMPV6)?;
    socket.set_multicast_hops_v6(255)?;
    socket.set_multicast_loop_v6(false)?;
    socket.bind(&SocketAddrV6::new(ip, 0, 0, interface).into())?;
    let all_nodes = SocketAddrV6::new(ALL_NODES, 0, 0, interface);
    socket.send_to(&packet, &all_nodes.into()).map(drop)
}

/// An ACK outside the window. The client answers with its true sequence numbers (RFC 9293, section
/// 3.10.7.4), and this kernel, which knows no such connection, resets it with them.
fn tickle(server: SocketAddr, client: SocketAddr) -> [u8; 20] {
    let mut segment = [0; 20];
    segment[..2].copy_from_slice(&server.port().to_be_bytes());
    segment[2..4].copy_from_slice(&client.port().to_be_bytes());
    // Five words of header, the ACK flag, and a window.
    segment[12..16].copy_from_slice(&[0x50, 0x10, 0x04, 0x00]);
    let octets = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    // Both families' pseudo-headers add up to the addresses, the protocol and the length.
    let summed = [
        octets(server),
        octets(client),
        vec![0, 6, 0, 20],
        segment.to_vec(),
    ]
    .concat();
    let words = summed.as_chunks().0.iter();
    let mut sum: u32 = words.map(|word| u32::from(u16::from_be_bytes(*word))).sum();
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    segment[16..18].copy_from_slice(&(!(sum as u16)).to_be_bytes());
    segment
}
