//! Names and short ids. All ids here start alike, so only an owner's only reservation has a short one.

use std::collections::BTreeSet;

use cxp_proto::v1;

use crate::client::{is_open, terms};
use crate::history::CLIENTS;
use crate::orders::client_name;
use crate::report::{Verdict, require};
use crate::world::World;

impl World {
    pub fn is_name_taken(&self, owner: &str, request: &v1::PathRequest) -> bool {
        let mut own = self.clients.open().filter(|(_, it)| it.view.owner == owner);
        !request.name.is_empty() && own.any(|(_, it)| terms(&it.view).name == request.name)
    }

    /// Rule 14: what a text stands for depends on the caller's own reservations alone.
    pub fn check_names(&self) -> Verdict {
        let views = || self.clients.reservations.values().map(|watched| &watched.view);
        let all = || views().filter(|view| !view.id.is_empty());
        let names: BTreeSet<_> = all().map(|view| &terms(view).name).collect();
        for owner in (0..CLIENTS).map(client_name) {
            let identity = owner.parse().expect("an identity");
            let resolve = |text| self.cluster.state.resolve(Some(&identity), text);
            let own: Vec<_> = all().filter(|view| view.owner == owner).collect();
            for name in names.iter().filter(|name| !name.is_empty()) {
                let named = || own.iter().filter(|view| terms(view).name == **name);
                let open: Vec<_> = named().filter(|view| is_open(view)).collect();
                require!(0, open.len() <= 1, "{owner} has {} named {name}", open.len());
                let found = resolve(name).ok().map(|id| id.to_string());
                let is_right = match (&found, open.first()) {
                    (Some(id), Some(open)) => *id == open.id,
                    (Some(id), None) => named().any(|view| view.id == *id),
                    (None, _) => named().next().is_none(),
                };
                require!(14, is_right, "for {owner}, {name} is {found:?}");
            }
            match resolve("00000000") {
                Ok(id) => {
                    let is_only = matches!(own[..], [only] if only.id == id.to_string());
                    require!(14, is_only, "for {owner}, a short id is {id}");
                }
                Err(rejection) => {
                    require!(14, own.len() != 1, "{owner} has one, and is told: {rejection}");
                    self.check_secrets(&owner, &rejection.to_string())?;
                }
            }
        }
        Ok(())
    }
}
