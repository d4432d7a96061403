//! The header of HAProxy's PROXY protocol, version 2, which tells a service who is calling.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use careful_whisper_core::Address;

use crate::report::TunnelCaller;

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// Version 2, and the command PROXY.
const COMMAND: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// `PP2_TYPE_UNIQUE_ID`, which servers that read no other field can still show.
const UNIQUE_ID: u8 = 0x05;
/// The first two of the types that are set aside for applications.
const NODE_ID: u8 = 0xe0;
const RULE: u8 = 0xe1;
/// Servers read the header into a small buffer, so rules past this size are left out.
const MAX_BYTES: usize = 1024;

/// `call` tells this connection from all others on this node.
pub(super) fn header(caller: &TunnelCaller, call: u64, service: SocketAddr) -> Vec<u8> {
    let source = match caller.address {
        Address::Ip(ip, port) => SocketAddr::new(ip.to_canonical(), port),
        // The protocol has no form for vsock.
        _ => SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0),
    };
    let as_v6 = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    let (family, mut body) = match (source.ip(), service.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            (TCP_OVER_IPV4, [from.octets(), to.octets()].concat())
        }
        (from, to) => (TCP_OVER_IPV6, [as_v6(from), as_v6(to)].concat()),
    };
    body.extend([source.port(), service.port()].into_iter().flat_map(u16::to_be_bytes));

    let id = caller.id.to_string();
    let identity = [(UNIQUE_ID, format!("{id}:{call}")), (NODE_ID, id)];
    for (kind, value) in
        identity.into_iter().chain(caller.rules.iter().map(|it| (RULE, it.clone())))
    {
        if body.len() + value.len() < MAX_BYTES {
            body.push(kind);
            body.extend((value.len() as u16).to_be_bytes());
            body.extend(value.bytes());
        }
    }
    [SIGNATURE, &[COMMAND, family], &(body.len() as u16).to_be_bytes(), &body].concat()
}
