//! The service for ports and their owners.

use cxp_engine::state::State;
use cxp_engine::stored::AcceptCircuit;
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{invalid_argument, required};
use cxp_proto::v1::port_service_server::PortService;
use cxp_proto::v1::{self, PortWriteResponse};
use cxp_topology::Timestamp;
use prost::Name;
use tonic::{Request, Response, Status};

use super::guard::Caller;
use super::{Api, idempotency, page, page_token};

type Written = Result<Response<PortWriteResponse>, Status>;

impl Api {
    async fn circuit_id(&self, text: &str, key: &str, call: &impl Name) -> Result<Vec<u8>, Status> {
        let idempotency = idempotency(key, call)?;
        Ok(self.id_for_write(State::resolve_circuit, text, idempotency.as_ref()).await?.into())
    }

    async fn write_port(&self, key: &str, call: &impl Name, command: Kind) -> Written {
        self.write(idempotency(key, call)?, command).await?;
        Ok(Response::new(PortWriteResponse {}))
    }
}

#[tonic::async_trait]
impl PortService for Api {
    async fn put_port(&self, call: Request<v1::PutPortRequest>) -> Written {
        let call = call.into_inner();
        let port = required(call.port.clone(), "port").map_err(invalid_argument)?;
        self.write_port(&call.idempotency_key, &call, Kind::PutPort(port)).await
    }

    async fn remove_port(&self, call: Request<v1::RemovePortRequest>) -> Written {
        let call = call.into_inner();
        self.write_port(&call.idempotency_key, &call, Kind::RemovePort(call.id.clone())).await
    }

    async fn list_ports(
        &self,
        call: Request<v1::ListPortsRequest>,
    ) -> Result<Response<v1::ListPortsResponse>, Status> {
        let call = call.into_inner();
        let last = page_token(&call.page_token)?;
        self.confirmed().await?;
        let state = self.state().await;
        let caller = Caller::current();
        let own = state.ports().after(last.as_ref());
        let own = own.filter(|port| port.is_open_to(Some(caller.identity())));
        let views = own.map(|port| (port.id.to_string(), cxp_engine::view::port(port, &state)));
        let (entries, next_page_token) = page(views, call.page_size);
        Ok(Response::new(v1::ListPortsResponse { entries, next_page_token }))
    }

    async fn add_port_key(&self, call: Request<v1::AddPortKeyRequest>) -> Written {
        let call = call.into_inner();
        let key = required(call.key.clone(), "key").map_err(invalid_argument)?;
        self.write_port(&call.idempotency_key, &call, Kind::AddPortKey(key)).await
    }

    async fn revoke_port_key(&self, call: Request<v1::RevokePortKeyRequest>) -> Written {
        let call = call.into_inner();
        let which = v1::RevokePortKeyRequest { idempotency_key: String::new(), ..call.clone() };
        self.write_port(&call.idempotency_key, &call, Kind::RevokePortKey(which)).await
    }

    async fn accept_circuit(&self, call: Request<v1::AcceptCircuitRequest>) -> Written {
        let call = call.into_inner();
        let id = self.circuit_id(&call.reservation_id, &call.idempotency_key, &call).await?;
        let until_unix_us = call.endless.then_some(Timestamp::MAX.micros()).or(call.until_unix_us);
        let accept =
            AcceptCircuit { id, max_bandwidth_kbps: call.max_bandwidth_kbps, until_unix_us };
        self.write_port(&call.idempotency_key, &call, Kind::AcceptCircuit(accept)).await
    }

    async fn end_circuit(&self, call: Request<v1::EndCircuitRequest>) -> Written {
        let call = call.into_inner();
        let id = self.circuit_id(&call.reservation_id, &call.idempotency_key, &call).await?;
        self.write_port(&call.idempotency_key, &call, Kind::EndCircuit(id)).await
    }
}
