//! The calls about ports, and the circuits to them.

use cxp_proto::v1::list_ports_response::Entry;
use cxp_proto::v1::port_service_client::PortServiceClient;
use cxp_proto::{new_key, v1};
use tonic::Status;

use super::{Remote, all_pages};

impl Remote {
    pub async fn put_port(&self, port: v1::Port) -> Result<(), Status> {
        let message = v1::PutPortRequest { idempotency_key: new_key(), port: Some(port) };
        call!(self, PortServiceClient::new, put_port, message).map(drop)
    }

    pub async fn remove_port(&self, id: String) -> Result<(), Status> {
        let message = v1::RemovePortRequest { idempotency_key: new_key(), id };
        call!(self, PortServiceClient::new, remove_port, message).map(drop)
    }

    pub async fn ports(&self) -> Result<Vec<Entry>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListPortsRequest { page_token, page_size: 0 };
            let page = call!(self, PortServiceClient::new, list_ports, message)?;
            Ok((page.entries, page.next_page_token))
        })
        .await
    }

    pub async fn add_port_key(&self, key: v1::PortKey) -> Result<(), Status> {
        let message = v1::AddPortKeyRequest { idempotency_key: new_key(), key: Some(key) };
        call!(self, PortServiceClient::new, add_port_key, message).map(drop)
    }

    pub async fn revoke_port_key(&self, port_id: String, key: String) -> Result<(), Status> {
        let message = v1::RevokePortKeyRequest { idempotency_key: new_key(), port_id, key };
        call!(self, PortServiceClient::new, revoke_port_key, message).map(drop)
    }

    pub async fn accept_circuit(&self, consent: v1::AcceptCircuitRequest) -> Result<(), Status> {
        let message = v1::AcceptCircuitRequest { idempotency_key: new_key(), ..consent };
        call!(self, PortServiceClient::new, accept_circuit, message).map(drop)
    }

    pub async fn end_circuit(&self, reservation_id: String) -> Result<(), Status> {
        let message = v1::EndCircuitRequest { idempotency_key: new_key(), reservation_id };
        call!(self, PortServiceClient::new, end_circuit, message).map(drop)
    }
}
