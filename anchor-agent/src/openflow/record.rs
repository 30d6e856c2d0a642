//! What is known of one flow, meter or group on the switch.
//!
//! A switch may list an entry in another form than it was given, such as with a rounded rate. So an
//! entry that looks wrong the first time is written again and read back. If it still looks the same,
//! that is how this switch shows it, and only a change from there is drift.

use super::wire::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Confirmed, and not listed since.
    Written,
    /// Right, and listed with this encoding.
    Listed(u64),
    /// Listed with this encoding, which may be drift or the switch's own way.
    Doubted(u64),
    /// Written again after that doubt.
    Rewritten(u64),
    /// Something else has changed it.
    Changed,
    /// Something else has deleted it.
    Deleted,
    /// There, and in need of writing through no one's fault.
    Outdated,
    /// About to be added.
    Planned,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    /// The fingerprint of what was written.
    content: u64,
    state: State,
}

impl Record {
    pub fn planned(content: u64) -> Self {
        Self { content, state: State::Planned }
    }

    /// For an entry that the switch has listed, and this agent knew nothing of.
    pub fn found(content: u64, encoding: u64) -> Self {
        Self { content, state: State::Listed(encoding) }
    }

    pub fn exists(&self) -> bool {
        !matches!(self.state, State::Deleted | State::Planned)
    }

    pub fn has_drifted(&self) -> bool {
        matches!(self.state, State::Changed | State::Deleted)
    }

    pub fn awaits_listing(&self) -> bool {
        matches!(self.state, State::Rewritten(_))
    }

    /// Whether a listed entry is known to be what was written.
    pub fn recognises(&self, encoding: u64, content: impl FnOnce() -> u64) -> bool {
        self.state == State::Listed(encoding) || content() == self.content
    }

    /// Whether it was there when last heard of, and is not known to look different from then.
    pub fn may_be(&self, encoding: u64) -> bool {
        match self.state {
            _ if encoding == self.content => true,
            State::Listed(known) => known == encoding,
            _ => self.exists(),
        }
    }

    /// How to give the entry this content, unless it has it.
    pub fn command_for(&self, content: u64) -> Option<Command> {
        match self.state {
            State::Deleted | State::Planned => Some(Command::Add),
            State::Written | State::Listed(_) | State::Rewritten(_) if content == self.content => {
                None
            }
            _ => Some(Command::Modify),
        }
    }

    /// The switch has confirmed this content. Says whether that has restored the entry.
    pub fn written(&mut self, content: u64) -> bool {
        let is_same = std::mem::replace(&mut self.content, content) == content;
        let has_restored = is_same && self.has_drifted();
        self.state = match self.state {
            State::Doubted(encoding) if is_same => State::Rewritten(encoding),
            _ => State::Written,
        };
        has_restored
    }

    /// The switch has listed the entry. Says whether that shows that it has been restored.
    pub fn listed(&mut self, encoding: u64, content: impl FnOnce() -> u64) -> bool {
        let before = self.state;
        self.state = match before {
            _ if self.recognises(encoding, content) => State::Listed(encoding),
            State::Rewritten(_) => State::Listed(encoding),
            State::Written | State::Doubted(_) => State::Doubted(encoding),
            State::Listed(_) | State::Changed | State::Deleted => State::Changed,
            State::Outdated | State::Planned => State::Outdated,
        };
        matches!(before, State::Rewritten(doubted) if doubted != encoding)
    }

    pub fn not_listed(&mut self) {
        if self.state != State::Planned {
            self.state = State::Deleted;
        }
    }

    pub fn changed(&mut self) {
        self.state = State::Changed;
    }

    pub fn outdated(&mut self) {
        self.state = State::Outdated;
    }

    /// It is there, with nothing to compare.
    pub fn present(&mut self) {
        self.state = State::Written;
    }
}
