//! The columns of each scenario file, and how a row becomes a record.

use super::NamedRequest;
use crate::Rounding::{Down, Up};
use crate::table::{Column, FileError, Row};
use crate::{
    Access, Bandwidth, Exchange, Latency, PathRequest, Pathlet, Tunnel, Window, parse_prefix,
};

pub const EXCHANGES: &[Column] = &[
    Column::text("id"),
    Column::text("name"),
    Column::small_number("latitude"),
    Column::small_number("longitude"),
];

pub const PATHLETS: &[Column] = &[
    Column::text("id"),
    Column::text("asn"),
    Column::place("from").for_field("from_ixp"),
    Column::place("to").for_field("to_ixp"),
    Column::number("bandwidth_mbps").for_field("bandwidth_kbps"),
    Column::small_number("latency_ms").for_field("latency_us"),
    Column::text("from_handoff").optional(),
    Column::text("to_handoff").optional(),
    Column::number("price_per_mbps").for_field("tariff").optional(),
    Column::text("price_steps").optional(),
    Column::small_number("price_discount").optional(),
    Column::text("billed_on").optional(),
    Column::text("risk_groups").optional(),
    Column::text("start").for_field("start_unix_us").optional(),
    Column::text("end").for_field("end_unix_us").optional(),
    Column::number("mtu").also_called("mtu_bytes").optional(),
    Column::text("tunnel_from").optional(),
    Column::text("tunnel_to").optional(),
    Column::text("dscp").optional(),
];

pub const ACCESS: &[Column] = &[
    Column::text("prefix"),
    Column::text("asn"),
    Column::place("ixp"),
    Column::small_number("latency_ms").for_field("latency_us"),
    Column::text("handoff").optional(),
];

pub const REQUESTS: &[Column] = &[
    Column::text("id"),
    Column::place("src"),
    Column::place("dst"),
    Column::number("bandwidth_mbps").for_field("bandwidth_kbps"),
    Column::small_number("max_latency_ms").for_field("max_latency_us"),
    Column::number("max_hops").optional(),
    Column::text("avoid_asns").optional(),
    Column::text("avoid_ixps").optional(),
    Column::text("start").for_field("start_unix_us").optional(),
    Column::text("end").for_field("end_unix_us").optional(),
    Column::number("mtu").also_called("mtu_bytes").optional(),
];

pub(super) fn exchange(row: &Row<'_>) -> Result<Exchange, FileError> {
    let exchange =
        Exchange { id: row.parse("id")?, name: row.text("name").into(), location: row.location()? };
    exchange.validate().map(|()| exchange).map_err(|invalid| row.invalid(invalid))
}

pub(super) fn pathlet(row: &Row<'_>) -> Result<Pathlet, FileError> {
    let pathlet = Pathlet {
        id: row.parse("id")?,
        asn: row.asn("asn")?,
        from: row.parse("from")?,
        to: row.parse("to")?,
        bandwidth: row.number("bandwidth_mbps", |mbps| Bandwidth::from_mbps(mbps, Down))?,
        latency: row.number("latency_ms", |ms| Latency::from_ms(ms, Up))?,
        from_handoff: row.optional("from_handoff", Row::parse)?,
        to_handoff: row.optional("to_handoff", Row::parse)?,
        tariff: row.tariff()?,
        risk_groups: row.list("risk_groups")?.into(),
        window: window(row)?,
        mtu: row.mtu()?,
        tunnel: tunnel(row)?.map(Box::new),
        dscp: row.optional("dscp", Row::parse)?.unwrap_or_default(),
    };
    pathlet.validate().map(|()| pathlet).map_err(|invalid| row.invalid(invalid))
}

fn tunnel(row: &Row<'_>) -> Result<Option<Tunnel>, FileError> {
    match (row.text("tunnel_from"), row.text("tunnel_to")) {
        ("", "") => Ok(None),
        (from, to) => Tunnel::new(from, to).map(Some).map_err(|invalid| row.invalid(invalid)),
    }
}

pub(super) fn access(row: &Row<'_>) -> Result<Access, FileError> {
    Ok(Access {
        prefix: row.with("prefix", parse_prefix)?,
        asn: row.asn("asn")?,
        ixp: row.parse("ixp")?,
        latency: row.number("latency_ms", |ms| Latency::from_ms(ms, Up))?,
        handoff: row.optional("handoff", Row::parse)?,
    })
}

pub(super) fn request(row: &Row<'_>) -> Result<NamedRequest, FileError> {
    let id = row.parse("id")?;
    let request = PathRequest {
        window: window(row)?,
        max_hops: row.optional("max_hops", Row::whole)?,
        avoid_isps: row.list("avoid_asns")?,
        avoid_exchanges: row.list("avoid_ixps")?,
        mtu: row.mtu()?,
        ..PathRequest::new(
            row.parse("src")?,
            row.parse("dst")?,
            row.number("bandwidth_mbps", |mbps| Bandwidth::from_mbps(mbps, Up))?,
            row.number("max_latency_ms", |ms| Latency::from_ms(ms, Down))?,
        )
    };
    request.validate().map_err(|invalid| row.invalid(invalid))?;
    Ok(NamedRequest { id, request })
}

fn window(row: &Row<'_>) -> Result<Window, FileError> {
    Window::new(row.optional("start", Row::parse)?, row.optional("end", Row::parse)?)
        .map_err(|invalid| row.invalid(invalid))
}
