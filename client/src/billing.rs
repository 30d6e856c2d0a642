//! The calls about money.

use cxp_proto::v1::billing_service_client::BillingServiceClient;
use cxp_proto::{new_key, v1};
use cxp_topology::Window;
use tonic::Status;

use super::Remote;

impl Remote {
    /// All pages as one.
    pub async fn charges(&self, period: Window) -> Result<v1::ListChargesResponse, Status> {
        let page = async |end_unix_us, page_token| {
            let message = v1::ListChargesRequest {
                start_unix_us: period.start.micros(),
                end_unix_us,
                page_token,
            };
            call!(self, BillingServiceClient::new, list_charges, message)
        };
        let mut all: v1::ListChargesResponse = page(period.end.micros(), String::new()).await?;
        while !all.next_page_token.is_empty() {
            let more = page(all.end_unix_us, all.next_page_token).await?;
            all.charges.extend(more.charges);
            all.next_page_token = more.next_page_token;
        }
        Ok(all)
    }

    pub async fn set_commission(&self, commission_ppm: u32) -> Result<(), Status> {
        let message = v1::SetCommissionRequest { idempotency_key: new_key(), commission_ppm };
        call!(self, BillingServiceClient::new, set_commission, message).map(drop)
    }
}
