//! The service for invoices and payouts.

use cxp_engine::state::{Actor, Books, Serial, tenant};
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{invalid_argument, window};
use cxp_proto::v1::billing_service_server::BillingService;
use cxp_proto::{Identity, v1};
use cxp_topology::{Invalid, Timestamp, Window};
use tonic::{Request, Response, Status};

use super::guard::Caller;
use super::{Api, MAX_PAGE, idempotency, page_token};

/// The state is locked for a page, so a page is short whether or not it finds anything.
const ACCOUNTS_PER_PAGE: usize = 5000;

/// The token names an account, and how many of its charges have been given.
fn charges(
    books: &Books,
    reader: Actor<'_>,
    period: Window,
    now: Timestamp,
    (first, mut given): (u64, usize),
) -> (Vec<v1::Charge>, String) {
    let mut page = Vec::new();
    for (seen, (serial, account)) in books.accounts_from(Serial(first)).enumerate() {
        if seen == ACCOUNTS_PER_PAGE {
            return (page, format!("{}/0", serial.0));
        }
        let charges = account.charges(reader, period, now).into_iter().enumerate();
        for (index, charge) in charges.skip(std::mem::take(&mut given)) {
            if page.len() == MAX_PAGE {
                return (page, format!("{}/{index}", serial.0));
            }
            page.push(charge);
        }
    }
    (page, String::new())
}

#[tonic::async_trait]
impl BillingService for Api {
    async fn list_charges(
        &self,
        call: Request<v1::ListChargesRequest>,
    ) -> Result<Response<v1::ListChargesResponse>, Status> {
        let call = call.into_inner();
        let reader = Caller::current().identity().clone();
        if call.end_unix_us == 0 {
            let missing = Invalid::new("end_unix_us", "the period needs a start and an end");
            return Err(invalid_argument(missing));
        }
        let asked =
            window(Some(call.start_unix_us), Some(call.end_unix_us)).map_err(invalid_argument)?;
        let (serial, given) = call.page_token.split_once('/').unwrap_or((&call.page_token, ""));
        let place = (page_token(serial)?.unwrap_or(0), page_token(given)?.unwrap_or(0));
        self.confirmed().await?;
        let replica = self.replica.clone();
        let response = self.replica.study(move |state| {
            let now = replica.now(state);
            let books = state.books();
            let period = Window { end: asked.end.min(now), ..asked };
            let horizon = Books::horizon(now);
            if period.start < horizon {
                return Err(Status::out_of_range(format!(
                    "the books are kept only from {horizon} on"
                )));
            }
            let (charges, next_page_token) = charges(books, Some(&reader), period, now, place);
            let commission_ppm =
                (!matches!(reader, Identity::Client(_))).then_some(books.commission_ppm);
            Ok(v1::ListChargesResponse {
                charges,
                next_page_token,
                end_unix_us: period.end.micros(),
                commission_ppm,
                complete: tenant(Some(&reader)).is_none(),
            })
        });
        response.await.map(Response::new)
    }

    async fn set_commission(
        &self,
        call: Request<v1::SetCommissionRequest>,
    ) -> Result<Response<v1::SetCommissionResponse>, Status> {
        let call = call.into_inner();
        self.write(
            idempotency(&call.idempotency_key, &call)?,
            Kind::SetCommissionPpm(call.commission_ppm),
        )
        .await?;
        Ok(Response::new(v1::SetCommissionResponse {}))
    }
}
