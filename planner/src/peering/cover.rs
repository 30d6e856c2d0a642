//! Weighted set cover: reductions, then the solver on each part that is left.
//!
//! Most stubs have one provider, so on the Internet the reductions leave very little.

use std::collections::BinaryHeap;

use good_lp::{Expression, variable};
use itertools::Itertools;

use crate::Deadline;
use crate::solver::Program;

/// Beyond this many entries, the default solver seldom finishes.
const MAX_FOR_SOLVER: usize = 20_000;

/// Each row lists the columns that cover it, in order, and has at least one.
type Rows = Vec<Vec<u32>>;

pub(super) struct Covered {
    pub columns: Vec<u32>,
    /// No cover costs less.
    pub bound: f64,
}

/// With no time left it is quick, and takes greedily what the reductions leave.
pub(super) fn solve(mut rows: Rows, costs: &[f64], deadline: Deadline) -> Covered {
    let cost = |columns: &[u32]| columns.iter().map(|&at| costs[at as usize]).sum::<f64>();
    let mut columns = reduce(&mut rows, costs);
    let mut bound = cost(&columns);
    for part in parts(rows, costs.len()) {
        let optimum = by_solver(&part, costs, deadline.share(0.7));
        bound += optimum.as_deref().map_or(0.0, cost);
        columns.extend(optimum.unwrap_or_else(|| greedily(&part, costs)));
    }
    Covered { columns, bound }
}

fn transpose(rows: &Rows, columns: usize) -> Rows {
    let mut members = vec![Vec::new(); columns];
    for (row, at) in rows.iter().zip(0..) {
        row.iter().for_each(|&column| members[column as usize].push(at));
    }
    members
}

fn is_subset(small: &[u32], large: &[u32]) -> bool {
    small.len() <= large.len() && small.iter().all(|item| large.binary_search(item).is_ok())
}

/// Returns the columns that some best cover has, and leaves the rows that still need a choice.
fn reduce(rows: &mut Rows, costs: &[f64]) -> Vec<u32> {
    let mut is_taken = vec![false; costs.len()];
    loop {
        let before: usize = rows.iter().map(Vec::len).sum();
        rows.iter().filter(|row| row.len() == 1).for_each(|row| is_taken[row[0] as usize] = true);
        rows.retain(|row| row.iter().all(|&column| !is_taken[column as usize]));

        // A column goes if another covers all that it does, for no more.
        let members = transpose(rows, costs.len());
        let mut is_gone = vec![false; costs.len()];
        for (column, own) in members.iter().enumerate() {
            let rivals = own.iter().map(|&row| &rows[row as usize]).min_by_key(|row| row.len());
            is_gone[column] = rivals.into_iter().flatten().map(|&it| it as usize).any(|rival| {
                rival != column
                    && !is_gone[rival]
                    && costs[rival] <= costs[column]
                    && is_subset(own, &members[rival])
            });
        }
        rows.iter_mut().for_each(|row| row.retain(|&column| !is_gone[column as usize]));

        // A row goes if covering another is sure to cover it.
        rows.sort_unstable();
        rows.dedup();
        if rows.iter().all(|row| row.len() > 1) {
            let members = transpose(rows, costs.len());
            let mut is_implied = vec![false; rows.len()];
            for row in rows.iter() {
                let others =
                    row.iter().map(|&column| &members[column as usize]).min_by_key(|it| it.len());
                for other in others.into_iter().flatten().map(|&it| it as usize) {
                    is_implied[other] |=
                        row.len() < rows[other].len() && is_subset(row, &rows[other]);
                }
            }
            let mut is_implied = is_implied.into_iter();
            rows.retain(|_| is_implied.next() == Some(false));
        }
        if rows.iter().map(Vec::len).sum::<usize>() == before {
            return is_taken.into_iter().positions(|is| is).map(|at| at as u32).collect();
        }
    }
}

/// Groups of rows that share no column, the smallest first.
fn parts(rows: Rows, columns: usize) -> impl Iterator<Item = Rows> {
    let mut sets = petgraph::unionfind::UnionFind::<u32>::new(columns);
    rows.iter()
        .flat_map(|row| row.iter().tuple_windows())
        .for_each(|(&a, &b)| _ = sets.union(a, b));
    let groups = rows.into_iter().into_group_map_by(|row| sets.find(row[0]));
    groups.into_iter().sorted_by_key(|(root, rows)| (rows.len(), *root)).map(|(_, rows)| rows)
}

fn by_solver(rows: &Rows, costs: &[f64], deadline: Deadline) -> Option<Vec<u32>> {
    (!deadline.has_passed() && rows.iter().map(Vec::len).sum::<usize>() <= MAX_FOR_SOLVER)
        .then_some(())?;
    let mut program = Program::default();
    let columns = rows.iter().flatten().copied().sorted().dedup().collect_vec();
    let taken = columns
        .iter()
        .map(|&at| program.add(variable().binary(), costs[at as usize]))
        .collect_vec();
    for row in rows {
        program.require(
            row.iter()
                .flat_map(|it| columns.binary_search(it))
                .map(|at| taken[at])
                .sum::<Expression>()
                .geq(1),
        );
    }
    let values = program.solve(deadline)?;
    Some(
        columns
            .into_iter()
            .zip(values)
            .filter(|(_, value)| *value > 0.5)
            .map(|(column, _)| column)
            .collect(),
    )
}

/// A row with few columns counts for more. What turns out to be needless is dropped at the end.
fn greedily(rows: &Rows, costs: &[f64]) -> Vec<u32> {
    let members = transpose(rows, costs.len());
    let mut covers = vec![0; rows.len()];
    let mut chosen = Vec::new();
    let mut queue: BinaryHeap<_> =
        rows.iter().flatten().unique().map(|&column| (u64::MAX, column)).collect();
    while let Some((known, column)) = queue.pop() {
        let open = members[column as usize].iter().filter(|&&row| covers[row as usize] == 0);
        let gain = open.fold(0.0, |sum, &row| sum + 1.0 / rows[row as usize].len() as f64);
        // The bits of positive numbers are in the numbers' order.
        match (gain / costs[column as usize].max(1e-9)).to_bits() {
            0 => {}
            merit if merit < known => queue.push((merit, column)),
            _ => {
                members[column as usize].iter().for_each(|&row| covers[row as usize] += 1);
                chosen.push(column);
            }
        }
    }
    chosen.retain(|&column| {
        let is_needed = members[column as usize].iter().any(|&row| covers[row as usize] == 1);
        members[column as usize]
            .iter()
            .for_each(|&row| covers[row as usize] -= u32::from(!is_needed));
        is_needed
    });
    chosen
}
