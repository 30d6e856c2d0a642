//! Maximum flows, for very many pairs on one large graph.
//!
//! This is Dinic's algorithm, with each phase's search run from both ends (Bläsius, Friedrich and
//! Weyand). On a graph like the Internet's that touches a small part, and only that is reset.
//! petgraph's version walks the whole graph for every pair.

use std::ops::Range;

pub const UNLIMITED: i64 = i64::MAX / 4;

/// Edge `e` is the arc `2e`, and the arc `2e + 1` takes its flow back.
#[derive(Clone, Debug)]
pub struct FlowNetwork {
    /// The arcs out of each node, with their heads, end to end.
    starts: Vec<usize>,
    arcs: Vec<(u32, u32)>,
    capacities: Vec<i64>,
}

impl FlowNetwork {
    /// From `(tail, head, capacity)`. An edge is known by its place in the list.
    pub fn new(nodes: usize, edges: &[(u32, u32, i64)]) -> Self {
        let both_ways = edges.iter().zip(0..).flat_map(|(&(tail, head, _), edge)| {
            [(tail, 2 * edge, head), (head, 2 * edge + 1, tail)]
        });
        let mut sorted: Vec<_> = both_ways.collect();
        sorted.sort_unstable();
        Self {
            starts: (0..=nodes as u32)
                .map(|node| sorted.partition_point(|arc| arc.0 < node))
                .collect(),
            arcs: sorted.into_iter().map(|(_, arc, head)| (arc, head)).collect(),
            capacities: edges.iter().flat_map(|edge| [edge.2, 0]).collect(),
        }
    }

    fn places(&self, node: u32) -> Range<usize> {
        self.starts[node as usize]..self.starts[node as usize + 1]
    }

    /// The edges that leave a node, or that enter it.
    pub fn edges_at(&self, node: u32, entering: bool) -> impl Iterator<Item = usize> {
        let arcs = self.arcs[self.places(node)].iter().map(|&(arc, _)| arc as usize);
        arcs.filter(move |arc| arc % 2 == usize::from(entering)).map(|arc| arc / 2)
    }

    pub fn flow(&self) -> Flow<'_> {
        let unseen = vec![UNSEEN; self.starts.len()];
        Flow {
            network: self,
            residual: self.capacities.clone(),
            changed: Vec::new(),
            depths: [unseen.clone(), unseen],
            seen: Vec::new(),
            next: self.starts.clone(),
        }
    }
}

const UNSEEN: u32 = u32::MAX;

pub struct Flow<'a> {
    network: &'a FlowNetwork,
    residual: Vec<i64>,
    changed: Vec<usize>,
    /// From the source, and to the sink.
    depths: [Vec<u32>; 2],
    seen: Vec<u32>,
    /// The next arc to try out of each node, in this phase.
    next: Vec<usize>,
}

impl Flow<'_> {
    /// Takes all flow away, and gives every edge its capacity back.
    pub fn reset(&mut self) {
        for edge in self.changed.drain(..) {
            self.residual[2 * edge..][..2]
                .copy_from_slice(&self.network.capacities[2 * edge..][..2]);
        }
    }

    /// For an edge that carries nothing, until the next reset.
    pub fn set_capacity(&mut self, edge: usize, capacity: i64) {
        self.residual[2 * edge] = capacity;
        self.changed.push(edge);
    }

    pub fn carried(&self, edge: usize) -> i64 {
        self.residual[2 * edge + 1]
    }

    /// The edges that carry something, some perhaps more than once.
    pub fn used(&self) -> impl Iterator<Item = usize> {
        self.changed.iter().copied().filter(|&edge| self.carried(edge) > 0)
    }

    /// Sends all that can still be sent, and says how much that was.
    pub fn maximise(&mut self, source: u32, sink: u32) -> i64 {
        let mut total = 0;
        while source != sink
            && let Some(depths) = self.meet(source, sink)
        {
            total += self.saturate(source, sink, depths);
        }
        total
    }

    /// Which nodes could still be sent more: the source's side of a minimum cut.
    pub fn reachable(&self, source: u32) -> Vec<bool> {
        let mut reached = vec![false; self.next.len() - 1];
        let mut open = vec![source];
        reached[source as usize] = true;
        while let Some(node) = open.pop() {
            for &(arc, head) in &self.network.arcs[self.network.places(node)] {
                if self.residual[arc as usize] > 0
                    && !std::mem::replace(&mut reached[head as usize], true)
                {
                    open.push(head);
                }
            }
        }
        reached
    }

    /// Grows the cheaper side by a layer until the two touch, and says how deep each then is.
    fn meet(&mut self, source: u32, sink: u32) -> Option<[u32; 2]> {
        for node in self.seen.drain(..).map(|node| node as usize) {
            (self.depths[0][node], self.depths[1][node], self.next[node]) =
                (UNSEEN, UNSEEN, self.network.starts[node]);
        }
        self.depths[0][source as usize] = 0;
        self.depths[1][sink as usize] = 0;
        self.seen.extend([source, sink]);
        let mut layers = [0..1, 1..2];
        let mut depths = [0, 0];
        let mut work = [source, sink].map(|node| self.network.places(node).len());
        loop {
            let side = usize::from(work[1] < work[0]);
            let start = self.seen.len();
            let mut have_met = false;
            depths[side] += 1;
            work[side] = 0;
            for at in layers[side].clone() {
                for &(arc, other) in &self.network.arcs[self.network.places(self.seen[at])] {
                    if self.depths[side][other as usize] == UNSEEN
                        && self.residual[arc as usize ^ side] > 0
                    {
                        self.depths[side][other as usize] = depths[side];
                        self.seen.push(other);
                        work[side] += self.network.places(other).len();
                        have_met |= self.depths[1 - side][other as usize] != UNSEEN;
                    }
                }
            }
            layers[side] = start..self.seen.len();
            if have_met || layers[side].is_empty() {
                return have_met.then_some(depths);
            }
        }
    }

    /// Fills every shortest path.
    fn saturate(&mut self, source: u32, sink: u32, [out, back]: [u32; 2]) -> i64 {
        let mut total = 0;
        let mut path = Vec::<(u32, u32)>::new();
        loop {
            let node = path.last().map_or(source, |&(_, head)| head);
            if node == sink {
                let amount =
                    path.iter().map(|&(arc, _)| self.residual[arc as usize]).min().unwrap_or(0);
                for (arc, _) in path.drain(..) {
                    self.residual[arc as usize] -= amount;
                    self.residual[arc as usize ^ 1] += amount;
                    self.changed.push(arc as usize / 2);
                }
                total += amount;
                continue;
            }
            let depth = path.len() as u32 + 1;
            let (side, wanted) = if depth < out { (0, depth) } else { (1, out + back - depth) };
            let next = &mut self.next[node as usize];
            let end = self.network.places(node).end;
            let leads_on = |&(arc, head): &(u32, u32)| {
                self.depths[side][head as usize] == wanted && self.residual[arc as usize] > 0
            };
            *next += self.network.arcs[*next..end].iter().take_while(|arc| !leads_on(arc)).count();
            if *next < end {
                path.push(self.network.arcs[*next]);
            } else if path.pop().is_some() {
                self.next[path.last().map_or(source, |&(_, head)| head) as usize] += 1;
            } else {
                return total;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_equal_petgraphs() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let edges: Vec<_> = (0..50)
                .map(|_| (rng.u32(..12), rng.u32(..12), rng.i64(0..9)))
                .filter(|it| it.0 != it.1)
                .collect();
            let weighted =
                edges.iter().map(|&(a, b, capacity)| (a, b, capacity as u64)).chain([(11, 12, 0)]);
            let theirs = petgraph::Graph::<(), u64>::from_edges(weighted);
            let network = FlowNetwork::new(12, &edges);
            let mut flow = network.flow();
            for sink in 1..12 {
                flow.reset();
                assert_eq!(
                    flow.maximise(0, sink) as u64,
                    petgraph::algo::ford_fulkerson(&theirs, 0.into(), sink.into()).0
                );
            }
        }
    }
}
