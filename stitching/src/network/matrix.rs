//! For each size of request, the fastest pathlet with room between every two exchanges.
//!
//! Requests come in any size, so sizes are grouped into classes that start at 1, 2, 5, 10, 20, 50...
//! kbit/s. A class's matrix is exact for its smallest size and optimistic for the others.

use cxp_topology::Bandwidth;

/// Latency as the search sees it. Signed, since that is what baseline SIMD compares.
pub(crate) type Micros = i32;

/// Above every bound, and still safe to add to itself.
pub(crate) const UNREACHABLE: Micros = 1_000_000_000;

/// Enough to reach [`Bandwidth::MAX`].
pub(super) const CLASSES: usize = 37;

/// The steps for one vectorised pass over a row.
pub(crate) fn row_steps(exchanges: usize) -> usize {
    1 + exchanges / 32
}

/// The smallest size in a class.
pub(super) fn floor_of(class: usize) -> Bandwidth {
    Bandwidth::from_kbps([1, 2, 5][class % 3] * 10_u64.pow(class as u32 / 3))
}

/// How many classes this much room can serve.
pub(super) fn classes_within(room: Bandwidth) -> usize {
    let Some(decade) = room.kbps().checked_ilog10() else { return 0 };
    let step = match room.kbps() / 10_u64.pow(decade) {
        1 => 1,
        2..5 => 2,
        _ => 3,
    };
    (3 * decade as usize + step).min(CLASSES)
}

#[derive(Clone, Debug)]
pub(crate) struct Matrix<Cell = Micros> {
    exchanges: usize,
    cells: Vec<Cell>,
}

impl<Cell: Copy> Matrix<Cell> {
    /// `unjoined` is the value of a pair with no pathlet.
    pub(super) fn new(exchanges: usize, unjoined: Cell) -> Self {
        Self { exchanges, cells: vec![unjoined; exchanges * exchanges] }
    }

    pub(super) fn set(&mut self, from: usize, to: usize, value: Cell) {
        self.cells[to * self.exchanges + from] = value;
    }

    pub fn get(&self, from: usize, to: usize) -> Cell {
        self.cells[to * self.exchanges + from]
    }

    /// The hop into `to` from each exchange. Searches run backwards, so these are contiguous.
    pub fn towards(&self, to: usize) -> &[Cell] {
        &self.cells[to * self.exchanges..][..self.exchanges]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_is_served_from_its_floor_upwards() {
        for class in 0..CLASSES {
            let floor = floor_of(class);
            assert_eq!(classes_within(floor), class + 1);
            assert_eq!(classes_within(floor.saturating_sub(Bandwidth::from_kbps(1))), class);
        }
        assert_eq!(floor_of(CLASSES - 1), Bandwidth::MAX);
    }
}
