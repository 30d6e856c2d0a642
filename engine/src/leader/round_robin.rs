//! A queue in which tenants take turns.

use std::collections::{BTreeMap, VecDeque};

use cxp_proto::Identity;

/// Whose turn an item waits for. `None` is the controller itself.
pub type Owner = Option<Identity>;

pub struct RoundRobin<T> {
    /// No queue is empty.
    queues: BTreeMap<Owner, VecDeque<T>>,
    /// The owners of those queues, the next to be served first.
    turns: VecDeque<Owner>,
}

impl<T> Default for RoundRobin<T> {
    fn default() -> Self {
        Self { queues: BTreeMap::new(), turns: VecDeque::new() }
    }
}

impl<T> RoundRobin<T> {
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    pub fn len(&self) -> usize {
        self.queues.values().map(VecDeque::len).sum()
    }

    /// Those who have anything waiting.
    pub fn owners(&self) -> impl ExactSizeIterator<Item = &Owner> {
        self.turns.iter()
    }

    pub fn len_of(&self, owner: &Owner) -> usize {
        self.queues.get(owner).map_or(0, VecDeque::len)
    }

    /// The caller must put an item into it.
    pub fn queue_of(&mut self, owner: Owner) -> &mut VecDeque<T> {
        self.queues.entry(owner).or_insert_with_key(|owner| {
            self.turns.push_back(owner.clone());
            VecDeque::new()
        })
    }

    /// The oldest item of the next owner that `may_go`, who then goes to the back.
    pub fn pop(&mut self, may_go: impl Fn(&Owner) -> bool) -> Option<T> {
        let owner = self.turns.remove(self.turns.iter().position(may_go)?)?;
        let queue = self.queues.get_mut(&owner)?;
        let item = queue.pop_front();
        if queue.is_empty() {
            self.queues.remove(&owner);
        } else {
            self.turns.push_back(owner);
        }
        item
    }

    /// Takes the chosen items out of an owner's queue.
    pub fn extract(&mut self, owner: &Owner, is_chosen: impl Fn(&T) -> bool) -> VecDeque<T> {
        let queue = self.queues.get_mut(owner);
        let Some(queue) = queue.filter(|queue| queue.iter().any(&is_chosen)) else {
            return VecDeque::new();
        };
        let (chosen, others) = queue.drain(..).partition(is_chosen);
        *queue = others;
        if queue.is_empty() {
            self.queues.remove(owner);
            self.turns.retain(|waiting| waiting != owner);
        }
        chosen
    }

    /// Sends an owner to the back, if it has anything waiting.
    pub fn end_turn(&mut self, owner: &Owner) {
        if let Some(position) = self.turns.iter().position(|waiting| waiting == owner) {
            self.turns.remove(position);
            self.turns.push_back(owner.clone());
        }
    }
}

#[test]
fn an_owner_with_a_long_queue_gets_one_turn_like_the_others() {
    let [greedy, modest] = ["client:a", "client:b"].map(|name| name.parse().ok());
    let mut queue = RoundRobin::default();
    queue.queue_of(greedy).extend([1, 2, 3]);
    queue.queue_of(modest).push_back(9);
    assert!(std::iter::from_fn(|| queue.pop(|_| true)).eq([1, 9, 2, 3]));
}
