//! What ISPs mean by the BGP communities on their routes: a kind of route, a price, or both.

use std::collections::HashMap;
use std::path::Path;

use cxp_topology::table::{Column, FileError, Row, Table};
use cxp_topology::{Asn, BadValue, Basis};

use super::{Announcement, Traffic};
use crate::Price;
use crate::price::priced_columns;

const COMMUNITIES: &[Column] = priced_columns![
    Column::text("community"),
    Column::text("asn").optional(),
    Column::text("route").optional(),
    Column::small_number("price_per_mbps").optional(),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Community {
    Plain(u32),
    Large([u32; 3]),
    /// Any large one that starts with these. Its last number multiplies the price.
    Multiplier([u32; 2]),
}

fn parse_community(text: &str) -> Result<Community, BadValue> {
    let parts: Vec<_> = text.split(':').map(str::trim).collect();
    let short = |at: usize| parts[at].parse::<u16>().ok().map(u32::from);
    let long = |at: usize| parts[at].parse::<u32>().ok();
    let read = || match parts[..] {
        [_, _] => Some(Community::Plain(short(0)? << 16 | short(1)?)),
        [_, _, "*"] => Some(Community::Multiplier([long(0)?, long(1)?])),
        [_, _, _] => Some(Community::Large([long(0)?, long(1)?, long(2)?])),
        _ => None,
    };
    read().ok_or_else(|| {
        BadValue::new("expected a community like 64496:100, 64496:1:100 or 64496:2:*")
    })
}

struct Meaning {
    /// Where a route has several, the first line counts.
    line: u64,
    kind: Option<Traffic>,
    price: Option<Price>,
}

/// By ISP, or for any.
#[derive(Default)]
pub(super) struct Communities(HashMap<(Option<Asn>, Community), Meaning>);

impl Communities {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut meanings = HashMap::new();
        Table::open(path, COMMUNITIES)?.for_each(|row| {
            let community = row.with("community", parse_community)?;
            let kind = row.optional("route", Row::parse)?;
            let price = row.optional("price_per_mbps", |row, _| Price::read(row, Basis::Volume))?;
            if kind.is_none() && price.is_none() {
                return Err(
                    row.error("route", "a community needs a kind of route, a price, or both")
                );
            }
            if matches!(community, Community::Multiplier(_))
                && !price.as_ref().is_some_and(Price::is_flat)
            {
                let problem =
                    "a community with * needs the price of one unit, with no steps or discount";
                return Err(row.error("price_per_mbps", problem));
            }
            let meaning = Meaning { line: row.line(), kind, price };
            match meanings.insert((row.optional("asn", Row::asn)?, community), meaning) {
                Some(_) => Err(row.error("community", "it is listed twice")),
                None => Ok(()),
            }
        })?;
        Ok(Self(meanings))
    }

    /// The kind and the price that a route is tagged with.
    pub fn of(&self, route: &Announcement<'_>) -> (Option<Traffic>, Option<Price>) {
        let plain = route.communities.iter().map(|number| (Community::Plain(*number), None));
        let large = route.large_communities.iter().flat_map(|&[asn, function, value]| {
            [
                (Community::Large([asn, function, value]), None),
                (Community::Multiplier([asn, function]), Some(value)),
            ]
        });
        let meaning = |(community, units)| {
            let meaning =
                self.0.get(&(Some(route.isp), community)).or(self.0.get(&(None, community)));
            Some((meaning?, units))
        };
        let mut meanings: Vec<_> = plain.chain(large).filter_map(meaning).collect();
        meanings.sort_by_key(|(meaning, units)| (meaning.line, *units));
        let price = |(meaning, units): &(&Meaning, Option<u32>)| {
            let price = meaning.price.as_ref()?;
            Some(units.map_or_else(|| price.clone(), |units| price.times(units)))
        };
        (meanings.iter().find_map(|(meaning, _)| meaning.kind), meanings.iter().find_map(price))
    }
}
