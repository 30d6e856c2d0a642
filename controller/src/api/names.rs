//! Names and short ids, which a caller may give in place of a reservation's id.

use cxp_engine::state::{Actor, Rejection, State};
use cxp_engine::stored::IdempotencyKey;
use tonic::Status;
use uuid::Uuid;

use super::Api;
use super::guard::Caller;

pub(super) type Resolver = fn(&State, Actor<'_>, &str) -> Result<Uuid, Rejection>;

impl Api {
    pub(super) async fn reservation_id(&self, text: &str) -> Result<Uuid, Status> {
        self.id_for_write(State::resolve, text, None).await
    }

    /// The repeat of a write is answered from its receipt, whatever the text stands for by then.
    pub(super) async fn id_for_write(
        &self,
        resolve: Resolver,
        text: &str,
        idempotency: Option<&IdempotencyKey>,
    ) -> Result<Uuid, Status> {
        if let Ok(id) = text.parse() {
            return Ok(id);
        }
        self.confirmed().await?;
        let state = self.state().await;
        if idempotency.is_some_and(|key| state.recall(key).is_some()) {
            return Ok(Uuid::nil());
        }
        Ok(resolve(&state, Some(Caller::current().identity()), text)?)
    }
}
