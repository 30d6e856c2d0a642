//! Nodes as exchanges, and the distances between them.

use std::collections::HashMap;

use cxp_topology::table::{FileError, as_text};
use cxp_topology::{BadValue, IxpId, Location};

use super::network::{Network, Node, quoted};
use super::{Coordinates, Sndlib};
use crate::Findings;
use crate::import::{coordinates, file};

/// An exchange is known by its index, which is its node's place in the file.
pub(super) struct Exchanges {
    ids: Vec<IxpId>,
    places: Vec<Place>,
    indices: HashMap<String, usize>,
}

#[derive(Clone, Copy)]
enum Place {
    Earth(Location),
    Plane { x_km: f64, y_km: f64 },
    Unknown,
}

impl Exchanges {
    pub fn new(
        options: &Sndlib,
        network: &Network,
        findings: &mut Findings,
    ) -> Result<Self, FileError> {
        if network.nodes.is_empty() {
            return Err(FileError::new(&network.path, "there are no nodes"));
        }
        let stated = options.coordinates.or(network.coordinates);
        let kind = stated.unwrap_or_else(|| guess_coordinates(&network.nodes, findings));
        let mut exchanges = Self { ids: Vec::new(), places: Vec::new(), indices: HashMap::new() };
        for (index, node) in network.nodes.iter().enumerate() {
            let at_node = |bad: BadValue| network.error(node.line, bad);
            exchanges.ids.push(node.id.parse().map_err(at_node)?);
            exchanges.places.push(place(node, kind, options.km_per_pixel).map_err(at_node)?);
            exchanges.indices.insert(node.id.clone(), index);
        }
        Ok(exchanges)
    }

    pub fn count(&self) -> usize {
        self.ids.len()
    }

    pub fn id(&self, index: usize) -> &IxpId {
        &self.ids[index]
    }

    /// The indices of a source and a target.
    pub fn find(&self, [source, target]: &[String; 2]) -> Result<[usize; 2], BadValue> {
        let index = |id: &str| {
            let unknown = || BadValue::new(format!("the network has no node {}", quoted(id)));
            self.indices.get(id).copied().ok_or_else(unknown)
        };
        Ok([index(source)?, index(target)?])
    }

    pub fn km_between(&self, [from, to]: [usize; 2]) -> Option<f64> {
        match (self.places[from], self.places[to]) {
            (Place::Earth(from), Place::Earth(to)) => Some(from.km_to(to)),
            (Place::Plane { x_km, y_km }, Place::Plane { x_km: to_x, y_km: to_y }) => {
                Some((to_x - x_km).hypot(to_y - y_km))
            }
            _ => None,
        }
    }

    pub fn file(&self) -> csv::Result<(Vec<u8>, usize)> {
        let rows = self.ids.iter().zip(&self.places).map(|(id, place)| {
            let [latitude, longitude] = match *place {
                Place::Earth(location) => coordinates(Some(location)),
                Place::Plane { .. } | Place::Unknown => coordinates(None),
            };
            [id.to_string(), as_text(id.as_str()).into(), latitude, longitude]
        });
        file(["id", "name", "latitude", "longitude"], rows)
    }
}

/// Only XML says what its coordinates are. In SNDlib's own networks, pixels are always whole numbers,
/// and degrees never all are.
fn guess_coordinates(nodes: &[Node], findings: &mut Findings) -> Coordinates {
    let located = || nodes.iter().filter_map(|node| Some((&node.id, node.position?)));
    let are_whole = located().all(|(_, [x, y])| x.fract() == 0.0 && y.fract() == 0.0);
    let fit_earth = located().all(|(_, [x, y])| Location::from_degrees(y, x).is_ok());
    if fit_earth && !are_whole {
        return Coordinates::Geographical;
    }
    for (id, _) in located() {
        findings.guessed("coordinates that do not look like degrees, as pixels", id);
    }
    Coordinates::Pixel
}

fn place(node: &Node, kind: Coordinates, km_per_pixel: f64) -> Result<Place, BadValue> {
    let Some([x, y]) = node.position else { return Ok(Place::Unknown) };
    match kind {
        Coordinates::Pixel => Ok(Place::Plane { x_km: x * km_per_pixel, y_km: y * km_per_pixel }),
        Coordinates::Geographical => Location::from_degrees(y, x)
            .map(Place::Earth)
            .map_err(|invalid| BadValue::new(format!("{invalid}; try --coordinates pixel"))),
    }
}
