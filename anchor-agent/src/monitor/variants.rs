//! What the rules say of one pathlet. They may differ for a while, after its hand-off or an anchor's
//! address has changed. The variant that came last counts.

/// Each with the number of rules that have it, oldest first.
pub(super) struct Variants<T>(Vec<(T, usize)>);

impl<T> Default for Variants<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + PartialEq> Variants<T> {
    pub fn add(&mut self, variant: &T) {
        match self.0.iter_mut().find(|(known, _)| known == variant) {
            Some((_, uses)) => *uses += 1,
            None => self.0.push((variant.clone(), 1)),
        }
    }

    pub fn remove(&mut self, variant: &T) {
        self.0.iter_mut().filter(|(known, _)| known == variant).for_each(|(_, uses)| *uses -= 1);
        self.0.retain(|(_, uses)| *uses > 0);
    }

    /// `None` once no rule is left.
    pub fn current(&self) -> Option<&T> {
        self.0.last().map(|(variant, _)| variant)
    }
}
