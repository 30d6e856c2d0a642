//! TCP MD5 signatures (RFC 2385). The kernel signs and checks; this gives it the keys.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use nix::sys::socket::setsockopt;
use nix::{libc, setsockopt_impl, sockopt_impl};

pub(crate) const MAX_PASSWORD_BYTES: usize = 80;
/// The layout of Linux's `struct tcp_md5sig`: a socket address, the key's length, and the key.
const LENGTH_OFFSET: usize = 130;
const KEY_OFFSET: usize = 136;
type Key = [u8; KEY_OFFSET + MAX_PASSWORD_BYTES];

sockopt_impl!(TcpMd5Signature, SetOnly, libc::IPPROTO_TCP, libc::TCP_MD5SIG, Key);

/// From now on the socket takes no segment from that address without the signature.
pub(crate) fn require(socket: &impl AsFd, remote: IpAddr, password: &str) -> io::Result<()> {
    let mut key: Key = [0; _];
    let mut put = |offset: usize, bytes: &[u8]| key[offset..][..bytes.len()].copy_from_slice(bytes);
    match remote {
        IpAddr::V4(address) => {
            put(0, &(libc::AF_INET as u16).to_ne_bytes());
            put(4, &address.octets());
        }
        IpAddr::V6(address) => {
            put(0, &(libc::AF_INET6 as u16).to_ne_bytes());
            put(8, &address.octets());
        }
    }
    put(LENGTH_OFFSET, &(password.len() as u16).to_ne_bytes());
    put(KEY_OFFSET, password.as_bytes());
    setsockopt(socket, TcpMd5Signature, &key).map_err(|errno| {
        io::Error::other(format!("the kernel refuses TCP MD5 (TCP_MD5SIG): {errno}"))
    })
}
