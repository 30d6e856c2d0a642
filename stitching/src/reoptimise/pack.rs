//! Packs services of every shape that are not booked yet, around what is.

use super::board::{Board, Change};
use super::market::Market;
use super::{Goal, Member, chains};
use crate::offline::{PathSets, heur_paths};
use crate::placement::{Layout, Service, Shape};
use crate::{Network, Sampler, TimeLeft, effort};

/// The steps that a second is taken to have.
const STEPS_A_SECOND: f64 = 1e8;

/// Whether any path that meets its one demand will do.
fn is_one_path(service: &Service) -> bool {
    service.shape != Shape::Tree
        && service.apart.is_empty()
        && service.max_price.is_none()
        && matches!(&service.directions[..], [only] if only.wanted == 1)
}

/// A layout for as many services as it can, and a number that no packing exceeds.
///
/// Single paths take the least capacity, so they go first, by offline HeurPaths. The others then push
/// their way in. Last, each takes the best layout by its own objective that the rest leave it.
pub fn pack(
    mut network: Network,
    services: Vec<Service>,
    time: TimeLeft<'_>,
) -> (Vec<Option<Layout>>, usize) {
    let singles: Vec<_> = (0..services.len()).filter(|it| is_one_path(&services[*it])).collect();
    let others = services.len() - singles.len();
    let reserved = time().mul_f64(others as f64 / services.len().max(1) as f64);
    let demands: Vec<_> =
        singles.iter().map(|it| services[*it].directions[0].demand.clone()).collect();
    let sets = PathSets::Growing(Sampler::default());
    let packing = heur_paths(&network, &demands, sets, &|| time().saturating_sub(reserved));

    let mut members: Vec<_> = services.into_iter().map(Member::waiting).collect();
    for ((index, demand), path) in singles.into_iter().zip(&demands).zip(packing.paths) {
        members[index].lacks = None;
        if let Some(path) = path {
            path.book(&mut network, demand);
            members[index].present = vec![vec![path]];
        }
    }
    let mut board = Board::on_paper(network, &members);
    if others > 0 {
        effort::within((time().as_secs_f64() * STEPS_A_SECOND) as u64, || {
            let mut market = Market::new(&board, Goal::Admit, &[]);
            let bound = effort::within(effort::left() / 2, || market.settle(&board)).result;
            chains::improve(&mut board, &market, bound);
        });
    }
    let layouts = (0..members.len()).map(|member| {
        let present = board.present(member).clone();
        let mut change = Change { member, from: present.clone(), to: present };
        if change.to.is_whole {
            chains::choose_own_layout(&mut board, &mut change);
        }
        change.to.is_whole.then(|| change.to.layout.clone())
    });
    (layouts.collect(), packing.upper_bound + others)
}
