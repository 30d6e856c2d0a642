//! Sends a method's messages as JSON, as server-sent events, or as a file.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::response::sse::{Event, KeepAlive};
use axum::response::{IntoResponse, Response, Sse};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::header;
use prost_reflect::{DynamicMessage, FieldDescriptor, MessageDescriptor, SerializeOptions, Value};
use tonic::{Status, Streaming};

use super::body::SMALL_BYTES;
use super::error::Error;
use super::routes::{Answer, Route};
use crate::replica::off_thread;

const JSON: SerializeOptions = SerializeOptions::new()
    .use_proto_field_name(true)
    .stringify_64_bit_integers(false)
    .skip_default_fields(false);
/// Proxies close a stream that is silent for long, and only a write shows that its reader has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

fn decode(output: &MessageDescriptor, bytes: Bytes) -> Result<DynamicMessage, Status> {
    DynamicMessage::decode(output.clone(), bytes)
        .map_err(|error| Status::internal(error.to_string()))
}

fn write_json(message: &DynamicMessage, text: &mut Vec<u8>) -> Result<(), Status> {
    let written = message.serialize_with_options(&mut serde_json::Serializer::new(text), &JSON);
    written.map_err(|error| Status::internal(error.to_string()))
}

fn to_json(output: &MessageDescriptor, bytes: Bytes) -> Result<Vec<u8>, Status> {
    let mut text = Vec::new();
    write_json(&decode(output, bytes)?, &mut text)?;
    Ok(text)
}

/// The response keeps `held` until its last byte has been handed to the connection.
pub async fn send(
    route: &Route,
    mut messages: Streaming<Bytes>,
    held: impl Send + 'static,
) -> Result<Response, Error> {
    let output = route.rpc.output();
    Ok(match route.answer.clone() {
        Answer::Object => {
            let bytes = messages.message().await?;
            let bytes = bytes.ok_or_else(|| Status::unavailable("the leader has not answered"))?;
            if bytes.len() <= SMALL_BYTES {
                return Ok(typed("application/json", to_json(&output, bytes)?.into()));
            }
            let text = Bytes::from(off_thread(move || to_json(&output, bytes)).await?);
            let starts = (0..text.len()).step_by(SMALL_BYTES);
            let chunks =
                starts.map(move |start| Ok(text.slice(start..text.len().min(start + SMALL_BYTES))));
            typed(
                "application/json",
                Body::from_stream(holding::<Result<_, Status>>(stream::iter(chunks), held)),
            )
        }
        Answer::Events => {
            let events = messages.map(move |bytes| Ok::<_, Infallible>(event(&output, bytes)));
            let events =
                Sse::new(holding(events, held)).keep_alive(KeepAlive::new().interval(KEEP_ALIVE));
            // This asks nginx to pass each event on at once.
            ([("x-accel-buffering", "no")], events).into_response()
        }
        Answer::Joined(list) => {
            // An error must come before the status does.
            let parts = messages.try_collect().await?;
            let pieces = stream::iter(joined(output, list, parts)).then(async |piece| {
                tokio::task::yield_now().await;
                piece
            });
            typed("application/json", Body::from_stream(holding(pieces, held)))
        }
        Answer::File(field) => {
            let chunks = messages.map(move |bytes| {
                let chunk = decode(&output, bytes?)?;
                Ok::<_, Status>(chunk.get_field(&field).as_bytes().cloned().unwrap_or_default())
            });
            typed("application/octet-stream", Body::from_stream(holding(chunks, held)))
        }
    })
}

fn typed(content_type: &'static str, body: Body) -> Response {
    ([(header::CONTENT_TYPE, content_type)], body).into_response()
}

fn holding<T>(items: impl Stream<Item = T>, held: impl Send) -> impl Stream<Item = T> {
    items.inspect(move |_| _ = &held)
}

/// An error is a stream's last event.
fn event(output: &MessageDescriptor, bytes: Result<Bytes, Status>) -> Event {
    match bytes.and_then(|bytes| to_json(output, bytes)) {
        Ok(text) => Event::default().data(String::from_utf8_lossy(&text)),
        Err(status) => {
            let error = serde_json::to_string(&Error::from(status)).unwrap_or_default();
            Event::default().event("error").data(error)
        }
    }
}

/// The pieces of one JSON object: the items of all the parts, and then the other fields of the last.
fn joined(
    output: MessageDescriptor,
    list: FieldDescriptor,
    parts: Vec<Bytes>,
) -> impl Iterator<Item = Result<Vec<u8>, Status>> {
    let opening = format!("{{\"{}\":[", list.name()).into_bytes();
    let closing = other_fields(&output, &list, parts.last().cloned().unwrap_or_default());
    let mut separator = "";
    let items = parts.into_iter().map(move |part| {
        let part = decode(&output, part)?;
        let items = part.get_field(&list);
        let mut text = Vec::new();
        for item in items.as_list().unwrap_or_default().iter().filter_map(Value::as_message) {
            text.extend(std::mem::replace(&mut separator, ",").bytes());
            write_json(item, &mut text)?;
        }
        Ok(text)
    });
    [Ok(opening)].into_iter().chain(items).chain([closing])
}

/// Ends the list, and the object after its other fields.
fn other_fields(
    output: &MessageDescriptor,
    list: &FieldDescriptor,
    part: Bytes,
) -> Result<Vec<u8>, Status> {
    let mut part = decode(output, part)?;
    part.clear_field(list);
    let object = part.serialize_with_options(serde_json::value::Serializer, &JSON);
    let object = object.map_err(|error| Status::internal(error.to_string()))?;
    let fields = object.as_object().into_iter().flatten().filter(|(name, _)| *name != list.name());
    let fields: String = fields.map(|(name, value)| format!(",\"{name}\":{value}")).collect();
    Ok(format!("]{fields}}}").into_bytes())
}
