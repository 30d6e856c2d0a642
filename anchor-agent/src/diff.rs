//! What must change on a switch.

use std::collections::HashMap;

use cxp_proto::v1::Rule;

/// Removals come first, so that a flow can pass from one rule to another in one step.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub removed: Vec<u32>,
    pub put: Vec<Rule>,
}

impl Changes {
    /// The changes that turn `installed` into `wanted`. Rules that are right are left alone, so
    /// that a reconnection disturbs no traffic.
    pub fn between(installed: impl IntoIterator<Item = Rule>, mut wanted: Vec<Rule>) -> Self {
        let mut extra: HashMap<_, _> =
            installed.into_iter().map(|rule| (rule.label, rule)).collect();
        wanted.retain(|rule| extra.remove(&rule.label).as_ref() != Some(rule));
        Self { removed: extra.into_keys().collect(), put: wanted }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_sync_touches_only_what_differs() {
        let rule =
            |label, owner: &str| Rule { label, reservation_id: owner.into(), ..Rule::default() };
        let installed = [rule(16, "kept"), rule(17, "stale"), rule(18, "old")];
        let wanted = vec![rule(16, "kept"), rule(18, "changed"), rule(19, "new")];
        let put = vec![rule(18, "changed"), rule(19, "new")];
        assert_eq!(Changes::between(installed, wanted), Changes { removed: vec![17], put });
    }
}
