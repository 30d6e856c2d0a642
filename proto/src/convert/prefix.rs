//! Prefixes as bytes, for the messages that hold whole routing tables: the address, and then the length.

use std::net::IpAddr;

use cxp_topology::BadValue;
use ipnet::IpNet;

pub fn prefix_to_bytes(prefix: IpNet) -> Vec<u8> {
    let length = [prefix.prefix_len()];
    match prefix.network() {
        IpAddr::V4(address) => [&address.octets()[..], &length].concat(),
        IpAddr::V6(address) => [&address.octets()[..], &length].concat(),
    }
}

pub fn prefix_from_bytes(bytes: &[u8]) -> Result<IpNet, BadValue> {
    let read = || {
        let (length, address) = bytes.split_last()?;
        let ipv4 = <[u8; 4]>::try_from(address).map(IpAddr::from);
        let address = ipv4.or_else(|_| <[u8; 16]>::try_from(address).map(IpAddr::from)).ok()?;
        IpNet::new(address, *length).ok().filter(|prefix| *prefix == prefix.trunc())
    };
    read().ok_or_else(|| BadValue::new("these bytes are no prefix"))
}

#[test]
fn a_prefix_comes_back_and_other_bytes_are_refused() {
    for text in ["0.0.0.0/0", "192.0.2.0/24", "2001:db8::1/128"] {
        let prefix: IpNet = text.parse().unwrap();
        assert_eq!(prefix_from_bytes(&prefix_to_bytes(prefix)), Ok(prefix));
    }
    for bytes in [&[][..], &[24], &[192, 0, 2, 1, 24], &[192, 0, 2, 0, 33], &[0; 6]] {
        assert!(prefix_from_bytes(bytes).is_err(), "{bytes:?}");
    }
}
