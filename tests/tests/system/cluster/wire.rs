//! Raft's messages, put together by hand as another release or a removed node would send them.

use prost::Message;
use prost::encoding::{bytes, uint64};
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Status};

/// A protobuf message, field by field.
#[derive(Clone, Default)]
pub struct Fields(pub Vec<u8>);

impl Fields {
    pub fn number(mut self, field: u32, value: u64) -> Self {
        uint64::encode(field, &value, &mut self.0);
        self
    }

    pub fn nested(mut self, field: u32, value: Self) -> Self {
        bytes::encode(field, &value.0, &mut self.0);
        self
    }
}

pub fn fields() -> Fields {
    Fields::default()
}

pub fn vote(term: u64, node: usize, is_committed: bool) -> Fields {
    fields().number(1, term).number(2, node as u64).number(3, is_committed.into())
}

pub fn log_id(term: u64, index: u64) -> Fields {
    fields().number(1, term).number(2, index)
}

/// Sends the bytes as they are.
#[derive(Debug, Default)]
struct Raw(Vec<u8>);

impl Message for Raw {
    fn encode_raw(&self, buffer: &mut impl prost::bytes::BufMut) {
        buffer.put_slice(&self.0);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire_type: prost::encoding::WireType,
        buffer: &mut impl prost::bytes::Buf,
        context: prost::encoding::DecodeContext,
    ) -> Result<(), prost::DecodeError> {
        prost::encoding::skip_field(wire_type, tag, buffer, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

/// Calls a method of Raft that has one response. `addressee` is "NODE CLUSTER".
pub async fn call(
    channel: Channel,
    addressee: &str,
    method: &str,
    message: Fields,
) -> Result<(), Status> {
    let mut request = Request::new(Raw(message.0));
    let addressee = MetadataValue::from_bytes(addressee.as_bytes());
    request.metadata_mut().insert_bin("cxp-addressee-bin", addressee);
    let path = format!("/cxp.store.v1.RaftService/{method}").parse().unwrap();
    let mut grpc = tonic::client::Grpc::new(channel);
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    grpc.unary(request, path, tonic_prost::ProstCodec::<Raw, ()>::default()).await.map(drop)
}
