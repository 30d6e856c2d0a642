//! The outer VLAN tag of an Ethernet frame.

const ADDRESS_BYTES: usize = 12;
pub(crate) const CUSTOMER_TAG: [u8; 2] = [0x81, 0x00];
pub(crate) const SERVICE_TAG: [u8; 2] = [0x88, 0xa8];

/// Its VLAN, and the frame without the tag.
pub(crate) fn untag(frame: &[u8]) -> Option<(u16, Vec<u8>)> {
    let (addresses, rest) = frame.split_at_checked(ADDRESS_BYTES)?;
    let control = rest.strip_prefix(&CUSTOMER_TAG).or(rest.strip_prefix(&SERVICE_TAG))?;
    let (control, inner) = control.split_first_chunk()?;
    let has_type = inner.len() >= 2;
    has_type.then(|| (u16::from_be_bytes(*control) & 0xfff, [addresses, inner].concat()))
}

/// `None` if it is too short to be a frame.
pub(crate) fn tag(frame: &[u8], vlan: u16) -> Option<Vec<u8>> {
    let (addresses, rest) = frame.split_at_checked(ADDRESS_BYTES)?;
    Some([addresses, &CUSTOMER_TAG, &vlan.to_be_bytes(), rest].concat())
}
