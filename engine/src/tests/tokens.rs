//! The tokens of the HTTP API.

use super::*;
use crate::state::MAX_TOKENS;
use crate::stored::CreateToken;

const DAY: Duration = Duration::from_secs(86_400);

/// A call with a certificate that was issued at the start of time and never expires.
fn token_for(identity: &str) -> CreateToken {
    let request = v1::CreateTokenRequest { identity: identity.into(), ..Default::default() };
    let creator_expires_unix_us = Timestamp::MAX.micros();
    CreateToken { request: Some(request), creator_expires_unix_us, ..Default::default() }
}

/// The same call with a token.
fn made_with(rig: &Rig, parent: u64, identity: &str) -> CreateToken {
    CreateToken {
        creator_token: Some(parent),
        creator_issued_unix_us: Timestamp::MAX.micros(),
        creator_expires_unix_us: rig.state.tokens().get(parent).unwrap().details.expires_unix_us,
        ..token_for(identity)
    }
}

fn create(rig: &mut Rig, actor: &str, command: CreateToken) -> Result<u64, Rejection> {
    rig.commit_as(actor, Kind::CreateToken(command)).map(|receipt| receipt.token)
}

fn works(rig: &Rig, id: u64) -> bool {
    rig.state.tokens().check(id, rig.now).is_ok()
}

#[test]
fn a_tenant_makes_and_revokes_only_its_own_tokens() {
    let mut rig = Rig::upgraded(Vec::new());
    let own = create(&mut rig, "client:a", token_for("")).unwrap();
    for other in ["client:b", "operator:a"] {
        let refusal = create(&mut rig, "client:a", token_for(other));
        assert!(matches!(refusal, Err(Rejection::Forbidden(_))));
    }
    let refusal = rig.commit_as("client:b", Kind::RevokeToken(own));
    assert!(matches!(refusal, Err(Rejection::NotFound(_))));
    assert!(works(&rig, own));
    rig.commit_as("client:a", Kind::RevokeToken(own)).unwrap();
    rig.restart();
    assert!(!works(&rig, own));
}

#[test]
fn a_token_cannot_be_outlived_by_those_that_it_made_with_its_own_rights() {
    let mut rig = Rig::upgraded(Vec::new());
    let first = create(&mut rig, "operator:a", token_for("")).unwrap();
    let expiry = rig.state.tokens().get(first).unwrap().expires();
    rig.now = rig.now + DAY;
    let command = made_with(&rig, first, "operator:b");
    let second = create(&mut rig, "operator:a", command).unwrap();
    let command = made_with(&rig, second, "");
    let third = create(&mut rig, "operator:b", command).unwrap();
    let command = made_with(&rig, second, "client:c");
    let of_client = create(&mut rig, "operator:b", command).unwrap();
    assert_eq!(rig.state.tokens().get(third).unwrap().expires(), expiry);

    rig.restart();
    rig.commit_as("operator:a", Kind::RevokeToken(first)).unwrap();
    assert_eq!(
        [first, second, third, of_client].map(|id| works(&rig, id)),
        [false, false, false, true]
    );
    let overtaken = made_with(&rig, first, "");
    assert!(create(&mut rig, "operator:a", overtaken).is_err());
}

#[test]
fn revoking_an_identity_ends_its_tokens_and_any_that_it_was_about_to_make() {
    let mut rig = Rig::upgraded(Vec::new());
    let before = create(&mut rig, "operator:a", token_for("client:a")).unwrap();
    rig.commit(Kind::Revoke("client:a".into())).unwrap();
    assert!(create(&mut rig, "client:a", token_for("")).is_err());
    let after = create(&mut rig, "operator:a", token_for("client:a")).unwrap();
    assert_eq!([before, after].map(|id| works(&rig, id)), [false, true]);
}

#[test]
fn an_identity_has_a_bounded_number_of_tokens_and_no_id_returns() {
    let mut rig = Rig::upgraded(Vec::new());
    for _ in 0..3 {
        for _ in 0..MAX_TOKENS {
            create(&mut rig, "client:a", token_for("")).unwrap();
        }
        let refusal = create(&mut rig, "client:a", token_for(""));
        assert!(matches!(refusal, Err(Rejection::Exhausted(_))));
        rig.now = rig.now + 100 * DAY;
        rig.restart();
    }
    assert_eq!(rig.state.tokens().after(0).count(), 2 * MAX_TOKENS);
    assert_eq!(create(&mut rig, "client:b", token_for("")), Ok(3 * MAX_TOKENS as u64 + 1));
}
