//! Where exchanges are, by PeeringDB's facilities.

use std::collections::HashMap;
use std::path::Path;

use cxp_topology::Location;
use cxp_topology::table::FileError;

use crate::Ixp;
use crate::peeringdb::Dump;

/// An exchange of the same number that is further than this from a table's city is another one.
const SAME_CITY_KM: f64 = 200.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clue {
    Own,
    /// PeeringDB's exchange of the same number, with no city to check that by.
    Number,
    City,
    Country,
}

#[derive(Debug, Default)]
pub struct Places {
    facilities: HashMap<u64, Location>,
    /// By exchange and country. Many exchanges also list remote sites abroad.
    homes: HashMap<(u64, String), Vec<Location>>,
    /// By country and city, and under an empty city the whole country's.
    areas: HashMap<(String, String), Vec<Location>>,
}

/// `Frankfurt am Main, Hessen` and `FRANKFURT AM MAIN` are one.
fn plain(name: &str) -> String {
    name.split([',', '/']).next().unwrap_or_default().trim().to_lowercase()
}

/// The median of each coordinate, which a stray site does not move.
pub(crate) fn middle(places: &[Location]) -> Option<Location> {
    let (mut latitudes, mut longitudes): (Vec<_>, Vec<_>) =
        places.iter().map(|it| it.degrees()).unzip();
    [&mut latitudes, &mut longitudes].into_iter().for_each(|axis| axis.sort_by(f64::total_cmp));
    Location::from_degrees(*latitudes.get(places.len() / 2)?, longitudes[places.len() / 2]).ok()
}

/// Zero and zero is what a blank form becomes.
pub(crate) fn located(latitude: Option<f64>, longitude: Option<f64>) -> Option<Location> {
    let (latitude, longitude) = latitude.zip(longitude).filter(|at| *at != (0.0, 0.0))?;
    Location::from_degrees(latitude, longitude).ok()
}

impl Places {
    pub fn read(peeringdb: &Path) -> Result<Self, FileError> {
        let places = Self::of(&Dump::read(peeringdb)?);
        let empty =
            || FileError::new(peeringdb, "PeeringDB's table fac is missing, or has no coordinates");
        (!places.facilities.is_empty()).then_some(places).ok_or_else(empty)
    }

    pub(crate) fn of(dump: &Dump) -> Self {
        let mut places = Self::default();
        let mut countries = HashMap::new();
        for facility in &dump.fac.data {
            let Some((id, at)) = facility.id.zip(located(facility.latitude, facility.longitude))
            else {
                continue;
            };
            let [country, city] = [&facility.country, &facility.city]
                .map(|it| plain(it.as_deref().unwrap_or_default()));
            for area in [city, String::new()] {
                places.areas.entry((country.clone(), area)).or_default().push(at);
            }
            places.facilities.insert(id, at);
            countries.insert(id, country);
        }
        for (ix, facility) in dump.ixfac.data.iter().filter_map(|link| link.ix_id.zip(link.fac_id))
        {
            if let Some(country) = countries.get(&facility) {
                places
                    .homes
                    .entry((ix, country.clone()))
                    .or_default()
                    .push(places.facilities[&facility]);
            }
        }
        places
    }

    pub(crate) fn locate(&self, ixp: &Ixp) -> Option<(Location, Clue)> {
        let country = plain(&ixp.country);
        let city = plain(&ixp.city);
        let named: Vec<_> =
            ixp.facilities.iter().filter_map(|id| self.facilities.get(id)).copied().collect();
        let area = |city: &str| {
            if country.is_empty() {
                return None;
            }
            middle(self.areas.get(&(country.clone(), city.into()))?)
        };
        let in_city = if city.is_empty() { None } else { area(&city) };
        let home = || {
            let home = middle(self.homes.get(&(ixp.peeringdb_id?, country.clone()))?)?;
            match in_city {
                _ if !ixp.is_id_presumed => Some((home, Clue::Own)),
                Some(city) => (city.km_to(home) <= SAME_CITY_KM).then_some((home, Clue::Own)),
                None => Some((home, Clue::Number)),
            }
        };
        let own = ixp.location.or_else(|| middle(&named));
        own.zip(Some(Clue::Own))
            .or_else(home)
            .or_else(|| in_city.zip(Some(Clue::City)))
            .or_else(|| area("").zip(Some(Clue::Country)))
    }
}
