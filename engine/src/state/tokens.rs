//! The tokens of the HTTP API. The state has only the hash of each secret.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cxp_proto::convert::{Field, required};
use cxp_proto::{Bearer, Identity, v1};
use cxp_topology::{Invalid, Timestamp};

use super::by_serial::BySerial;
use super::{Actor, Outcome, Rejection, Serial, State, tenant};
use crate::stored::{CreateToken, Receipt, TokenRecord};

/// For each identity: of those that work, and again of those that are revoked or have expired.
pub const MAX_TOKENS: usize = 100;
const MAX_NOTE_BYTES: usize = 256;
const DEFAULT_LIFETIME: Duration = Duration::from_secs(90 * 86_400);
const MAX_LIFETIME_DAYS: u64 = 3653;

#[derive(Clone)]
pub struct Token {
    pub identity: Identity,
    pub details: v1::Token,
    /// SHA-256.
    pub hash: Vec<u8>,
}

impl Token {
    pub fn expires(&self) -> Timestamp {
        Timestamp::from_micros(self.details.expires_unix_us)
    }

    /// Says why it is void, if it is.
    pub fn check(&self, now: Timestamp) -> Result<(), String> {
        let id = self.details.id;
        if let Some(micros) = self.details.revoked_unix_us {
            return Err(format!("token {id} was revoked at {}", Timestamp::from_micros(micros)));
        }
        if self.expires() <= now {
            return Err(format!("token {id} expired at {}", self.expires()));
        }
        Ok(())
    }

    pub fn is_visible_to(&self, actor: Actor<'_>) -> bool {
        tenant(actor).is_none_or(|own| *own == self.identity)
    }
}

/// All tokens by id. A copy shares its records with the original.
#[derive(Clone, Default)]
pub struct TokenTable {
    by_id: BySerial<Token>,
    last_id: u64,
}

impl TokenTable {
    pub fn get(&self, id: u64) -> Option<&Token> {
        self.by_id.get(&Serial(id))
    }

    /// Ids count from 1 and are never used again.
    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    pub fn after(&self, id: u64) -> impl Iterator<Item = &Token> {
        self.by_id.onwards_from(Serial(id.saturating_add(1))).map(|(_, token)| token)
    }

    /// Says why a token is void, if it is.
    pub fn check(&self, id: u64, now: Timestamp) -> Result<(), String> {
        self.get(id).ok_or_else(|| format!("token {id} is revoked or has expired"))?.check(now)
    }
}

#[derive(Clone, Default)]
pub(super) struct Tokens {
    table: Arc<TokenTable>,
    by_identity: BTreeMap<Identity, BTreeSet<u64>>,
}

impl Tokens {
    fn of(&self, identity: &Identity) -> impl Iterator<Item = &Token> {
        self.by_identity.get(identity).into_iter().flatten().filter_map(|id| self.table.get(*id))
    }

    fn insert(&mut self, token: Token) {
        let id = token.details.id;
        self.by_identity.entry(token.identity.clone()).or_default().insert(id);
        let table = Arc::make_mut(&mut self.table);
        table.last_id = table.last_id.max(id);
        table.by_id.insert(Serial(id), token);
    }

    /// The newest token is never forgotten, so a snapshot shows the last id.
    fn forget_oldest_void(&mut self, identity: &Identity, now: Timestamp) {
        let void = self.of(identity).filter(|token| token.check(now).is_err());
        let void: Vec<_> = void.map(|token| token.details.id).collect();
        for id in &void[..void.len().saturating_sub(MAX_TOKENS)] {
            Arc::make_mut(&mut self.table).by_id.remove(&Serial(*id));
            self.by_identity.entry(identity.clone()).or_default().remove(id);
        }
    }

    /// Revokes some tokens of one identity, and all that were made with them.
    fn revoke(&mut self, identity: &Identity, mut ids: BTreeSet<u64>, now: Timestamp) {
        let is_operator = |identity: &Identity| matches!(identity, Identity::Operator(_));
        // A parent is of the same identity, or both are operators'. It is older than its children.
        let family: BTreeSet<u64> = if is_operator(identity) {
            let operators = self.by_identity.iter().take_while(|(it, _)| is_operator(it));
            operators.flat_map(|(_, ids)| ids).copied().collect()
        } else {
            self.by_identity.get(identity).cloned().unwrap_or_default()
        };
        for id in family {
            let parent = self.table.get(id).and_then(|token| token.details.parent_id);
            if parent.is_some_and(|parent| ids.contains(&parent)) {
                ids.insert(id);
            }
        }
        for id in ids {
            if let Some(token) = Arc::make_mut(&mut self.table).by_id.get_mut(&Serial(id)) {
                token.details.revoked_unix_us.get_or_insert(now.micros());
            }
        }
    }

    pub fn revoke_all_of(&mut self, identity: &Identity, now: Timestamp) {
        let ids = self.by_identity.get(identity).cloned().unwrap_or_default();
        self.revoke(identity, ids, now);
    }

    pub fn records(&self) -> impl Iterator<Item = TokenRecord> {
        self.table.after(0).map(|token| TokenRecord {
            token: Some(token.details.clone()),
            hash: token.hash.clone(),
        })
    }

    pub fn restore(&mut self, record: TokenRecord) -> Result<(), Invalid> {
        let details = required(record.token, "token")?;
        let identity = details.identity.parse().field("identity")?;
        self.insert(Token { identity, details, hash: record.hash });
        Ok(())
    }
}

fn checked_holder(
    request: &v1::CreateTokenRequest,
    creator: &Identity,
) -> Result<Identity, Rejection> {
    let holder = match request.identity.as_str() {
        "" => creator.clone(),
        text => text.parse().field("identity")?,
    };
    if matches!(holder, Identity::Controller(_) | Identity::Anchor(_)) {
        let problem = "tokens are for operators, ISPs and clients";
        return Err(Invalid::new("identity", problem).into());
    }
    if tenant(Some(creator)).is_some_and(|own| *own != holder) {
        return Err(Rejection::Forbidden(format!("{creator} can make tokens only for itself")));
    }
    Ok(holder)
}

fn checked_lifetime(request: &v1::CreateTokenRequest) -> Result<Duration, Invalid> {
    match Duration::from_micros(request.lifetime_us) {
        Duration::ZERO => Ok(DEFAULT_LIFETIME),
        lifetime if lifetime <= Duration::from_secs(MAX_LIFETIME_DAYS * 86_400) => Ok(lifetime),
        _ => Err(Invalid::new("lifetime_us", format!("more than {MAX_LIFETIME_DAYS} days"))),
    }
}

impl State {
    /// A change makes a new one, so a holder can tell by its address.
    pub fn tokens(&self) -> &Arc<TokenTable> {
        &self.tokens.table
    }

    pub(super) fn create_token(&mut self, create: &CreateToken, actor: Actor<'_>) -> Outcome {
        let now = self.now.time;
        let request = required(create.request.as_ref(), "request")?;
        let creator = Bearer {
            identity: required(actor, "actor")?.clone(),
            issued: Timestamp::from_micros(create.creator_issued_unix_us),
            expires: Timestamp::from_micros(create.creator_expires_unix_us),
        };
        // The call was let in earlier. A revocation since then must not be outlived.
        self.bans().check(&creator, now).map_err(Rejection::Forbidden)?;
        if let Some(id) = create.creator_token {
            self.tokens.table.check(id, now).map_err(Rejection::Forbidden)?;
        }
        let holder = checked_holder(request, &creator.identity)?;
        let mut expires = now + checked_lifetime(request)?;
        if request.note.len() > MAX_NOTE_BYTES {
            return Err(Invalid::new("note", format!("longer than {MAX_NOTE_BYTES} bytes")).into());
        }
        if self.tokens.of(&holder).filter(|it| it.check(now).is_ok()).count() >= MAX_TOKENS {
            let problem = format!("{holder} has {MAX_TOKENS} tokens already; revoke one");
            return Err(Rejection::Exhausted(problem));
        }
        // No one can prolong their own rights. What an operator gives a tenant is the tenant's.
        let has_same_rights = holder == creator.identity || tenant(Some(&holder)).is_none();
        let mut parent_id = None;
        if has_same_rights {
            expires = expires.min(creator.expires);
            parent_id = create.creator_token;
        }
        let id = self.tokens.table.last_id + 1;
        let details = v1::Token {
            id,
            identity: holder.to_string(),
            read_only: request.read_only,
            note: request.note.clone(),
            creator: creator.identity.to_string(),
            created_unix_us: now.micros(),
            expires_unix_us: expires.micros(),
            revoked_unix_us: None,
            parent_id,
        };
        self.tokens.forget_oldest_void(&holder, now);
        self.tokens.insert(Token { identity: holder, details, hash: create.hash.clone() });
        Ok(Receipt { token: id, ..Receipt::default() })
    }

    pub(super) fn revoke_token(&mut self, id: u64, actor: Actor<'_>) -> Outcome {
        let token = self.tokens.table.get(id).filter(|token| token.is_visible_to(actor));
        let token = token.ok_or_else(|| Rejection::NotFound(format!("there is no token {id}")))?;
        let unchanged = u64::from(token.details.revoked_unix_us.is_some());
        self.tokens.revoke(&token.identity.clone(), [id].into(), self.now.time);
        Ok(Receipt { token: id, unchanged, ..Receipt::default() })
    }

    /// Revokes an identity's certificates and its tokens.
    pub(super) fn revoke_identity(&mut self, identity: &str) -> Outcome {
        let receipt = self.grants.revoke(identity, self.now.time)?;
        self.tokens.revoke_all_of(&identity.parse().field("identity")?, self.now.time);
        Ok(receipt)
    }
}
