//! Protobuf codecs, with buffers to suit small messages.

use std::marker::PhantomData;

use prost::Message;
use tonic::Status;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstDecoder, ProstEncoder};

/// Each call allocates this at both ends in both directions. tonic's 8 KiB would be mostly waste.
const BUFFER_BYTES: usize = 512;
/// tonic's default.
const YIELD_BYTES: usize = 32 << 10;

#[derive(Default)]
pub(crate) struct LeanCodec<T, U>(PhantomData<(T, U)>);

impl<T: Message + 'static, U: Message + Default + 'static> Codec for LeanCodec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = ProstDecoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstCodec::<T, U>::raw_encoder(BufferSettings::new(BUFFER_BYTES, YIELD_BYTES))
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstCodec::<T, U>::raw_decoder(BufferSettings::new(BUFFER_BYTES, YIELD_BYTES))
    }
}

/// Fails with `UNIMPLEMENTED` on a message that has an unknown field.
#[derive(Default)]
pub struct ExactCodec<T, U>(PhantomData<(T, U)>);

impl<T: Message + 'static, U: Message + Default + 'static> Codec for ExactCodec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        LeanCodec::<T, U>(PhantomData).encoder()
    }

    fn decoder(&mut self) -> Self {
        Self(PhantomData)
    }
}

impl<T, U: Message + Default> Decoder for ExactCodec<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        match crate::decode_exact(buffer) {
            Ok(message) => Ok(Some(message)),
            Err(error) => Err(Status::unimplemented(format!("cannot read a message: {error}"))),
        }
    }
}
