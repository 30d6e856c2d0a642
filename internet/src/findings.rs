//! What an import skipped or guessed.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Serialize;

const EXAMPLES: usize = 3;

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub action: &'static str,
    pub what: &'static str,
    pub count: usize,
    pub examples: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Findings(BTreeMap<(&'static str, &'static str), Finding>);

impl Findings {
    pub(crate) fn skipped(&mut self, what: &'static str, example: impl Display) {
        self.note("skipped", what, example);
    }

    pub(crate) fn guessed(&mut self, what: &'static str, example: impl Display) {
        self.note("guessed", what, example);
    }

    fn note(&mut self, action: &'static str, what: &'static str, example: impl Display) {
        let fresh = || Finding { action, what, count: 0, examples: Vec::new() };
        let finding = self.0.entry((action, what)).or_insert_with(fresh);
        finding.count += 1;
        if finding.examples.len() < EXAMPLES {
            finding.examples.push(example.to_string());
        }
    }

    pub fn list(&self) -> Vec<&Finding> {
        self.0.values().collect()
    }
}
