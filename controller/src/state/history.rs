//! The recent changes, each with who made it.

use cxp_proto::v1::Event;
use uuid::Uuid;

use super::{Serial, State};
use crate::stored::command::Kind;
use crate::stored::{Command, Placement, Receipt};

const MOST_EVENTS: usize = 100_000;
/// An event names this many of the things in a bulk write.
const NAMED: usize = 3;

fn some_of<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    let more = names.len().saturating_sub(NAMED);
    let named = names.take(NAMED).collect::<Vec<_>>().join(", ");
    if more > 0 { format!("{named} and {more} more") } else { named }
}

impl State {
    /// Oldest first, from the one after `number`.
    pub fn events_after(&self, number: u64) -> impl DoubleEndedIterator<Item = &Event> {
        self.events.range(self.events.partition_point(|event| event.number <= number)..)
    }

    pub(super) fn record(&mut self, command: &Command, receipt: &Receipt) {
        let id = |bytes: &[u8]| Uuid::from_slice(bytes).unwrap_or_default().to_string();
        let routed = |bytes, placements: &[Placement]| {
            let paths =
                placements.iter().take(NAMED).map(|to| format!(" [{}]", to.pathlet_ids.join(" ")));
            id(bytes) + &paths.collect::<String>()
        };
        let (action, subject) = match &command.kind {
            Some(Kind::PutExchanges(put)) => {
                ("put_exchanges", some_of(put.exchanges.iter().map(|it| &*it.id)))
            }
            Some(Kind::AddPathlets(add)) => {
                ("advertise_pathlets", some_of(add.pathlets.iter().map(|it| &*it.id)))
            }
            Some(Kind::UpdatePathlet(update)) => ("update_pathlet", update.id.clone()),
            Some(Kind::WithdrawPathlet(pathlet)) => ("withdraw_pathlet", pathlet.clone()),
            Some(Kind::PutAccess(put)) => {
                ("advertise_access", some_of(put.access.iter().map(|it| &*it.prefix)))
            }
            Some(Kind::WithdrawAccess(it)) => {
                ("withdraw_access", format!("{} at {} by AS{}", it.prefix, it.ixp, it.asn))
            }
            Some(Kind::RegisterAnchor(hello)) => ("register_anchor", hello.ixp.clone()),
            Some(Kind::SetHealth(it)) if it.down => ("pathlet_down", it.pathlet_id.clone()),
            Some(Kind::SetHealth(it)) if it.slow_latency_us.is_some() => {
                ("pathlet_slow", it.pathlet_id.clone())
            }
            Some(Kind::SetHealth(it)) => ("pathlet_well", it.pathlet_id.clone()),
            Some(Kind::Reject(reject)) => ("rules_rejected", reject.ixp.clone()),
            Some(Kind::SetGrant(grant)) => ("set_grant", grant.identity.clone()),
            Some(Kind::Revoke(identity)) => ("revoke", identity.clone()),
            Some(Kind::AnnounceMaintenance(_)) => {
                let work = self.maintenance.get(&receipt.maintenance).map(ToString::to_string);
                (
                    "announce_maintenance",
                    format!("{}: {}", receipt.maintenance, work.unwrap_or_default()),
                )
            }
            Some(Kind::CancelMaintenance(id)) => ("cancel_maintenance", id.to_string()),
            Some(Kind::Note(note)) => (note.action.as_str(), note.subject.clone()),
            Some(Kind::Admit(admit)) => ("request_path", routed(&admit.id, &admit.placements)),
            Some(Kind::Reroute(it)) if it.changes_terms() => {
                ("modify_path", routed(&it.id, &it.placements))
            }
            Some(Kind::Reroute(it)) => ("move_path", routed(&it.id, &it.placements)),
            Some(Kind::Abandon(abandon)) => ("fail_path", id(&abandon.id)),
            Some(Kind::Commit(bytes)) => ("commit_path", id(bytes)),
            Some(Kind::Release(bytes)) => ("release_path", id(bytes)),
            Some(Kind::SetCommissionPpm(ppm)) => {
                ("set_commission", format!("{}%", f64::from(*ppm) / 1e4))
            }
            Some(Kind::Confirm(_) | Kind::RecordUsage(_)) | None => return,
        };
        if receipt.changed > 0 || receipt.unchanged == 0 {
            self.note(command.actor.clone(), action.into(), subject);
        }
    }

    pub(super) fn record_expiry(&mut self, serial: Serial) {
        let id = self.reservations.get(&serial).map(|held| held.id.to_string());
        self.note(String::new(), "expire_path".into(), id.unwrap_or_default());
    }

    fn note(&mut self, actor: String, action: String, subject: String) {
        let number = self.events.back().map_or(1, |last| last.number + 1);
        if self.events.len() == MOST_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(Event {
            number,
            unix_us: self.now.time.micros(),
            actor,
            action,
            subject,
        });
    }
}
