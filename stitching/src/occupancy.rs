//! Which demand is on which path, and who is on each pathlet.

use cxp_topology::PathletKey;

use crate::Path;

#[derive(Clone, Debug, Default)]
pub(crate) struct Occupancy {
    paths: Vec<Option<Path>>,
    /// By pathlet key.
    users: Vec<Vec<usize>>,
    placed: usize,
}

impl Occupancy {
    pub fn path(&self, demand: usize) -> Option<&Path> {
        self.paths.get(demand)?.as_ref()
    }

    pub fn users(&self, key: PathletKey) -> &[usize] {
        self.users.get(key.index()).map_or(&[], Vec::as_slice)
    }

    pub fn placed(&self) -> usize {
        self.placed
    }

    /// Returns the path that the demand had.
    pub fn set(&mut self, demand: usize, path: Option<Path>) -> Option<Path> {
        if self.paths.len() <= demand {
            self.paths.resize(demand + 1, None);
        }
        let old = std::mem::replace(&mut self.paths[demand], path);
        for key in old.iter().flat_map(|old| &old.pathlets) {
            self.users[key.index()].retain(|&user| user != demand);
        }
        for key in self.paths[demand].iter().flat_map(|new| &new.pathlets) {
            if self.users.len() <= key.index() {
                self.users.resize(key.index() + 1, Vec::new());
            }
            self.users[key.index()].push(demand);
        }
        self.placed =
            self.placed + usize::from(self.paths[demand].is_some()) - usize::from(old.is_some());
        old
    }

    pub fn into_paths(mut self, demands: usize) -> Vec<Option<Path>> {
        self.paths.resize(demands, None);
        self.paths
    }
}
