//! What trials have measured, and which of those figures miss their guarantee.

use serde_json::{Map, Value, json};

#[derive(Default)]
pub(super) struct Figures {
    values: Map<String, Value>,
    missed: Vec<String>,
}

impl Figures {
    /// Adds a figure that has no guarantee.
    pub fn put(&mut self, key: &str, value: impl Into<Value>) {
        self.values.insert(key.into(), value.into());
    }

    pub fn check(&mut self, key: &str, value: impl Into<Value>, is_met: bool) {
        self.put(key, value);
        if !is_met {
            self.missed.push(key.into());
        }
    }

    pub fn extend(&mut self, other: Self) {
        self.values.extend(other.values);
        self.missed.extend(other.missed);
    }

    pub fn into_json(self) -> Value {
        let mut all = json!({ "ok": self.missed.is_empty(), "missed": self.missed });
        for (key, value) in self.values {
            all[key] = value;
        }
        all
    }
}
