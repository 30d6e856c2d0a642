//! Makes a method's message of a request's path, query, headers and body. Nothing in them is ignored.

use axum::body::Bytes;
use http::StatusCode;
use prost::Message;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, Value};
use serde_json::json;

use super::error::Error;
use super::repeats;
use super::routes::{Route, streamed_list};

pub const IDEMPOTENCY_FIELD: &str = "idempotency_key";
/// A list that a method takes as a stream is cut into messages of this many items.
const ITEMS_PER_MESSAGE: usize = 200;
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// The parts of a request that name fields, besides its body.
pub struct Parameters {
    pub path: Vec<(String, String)>,
    pub query: Vec<(String, String)>,
    pub idempotency_key: Option<String>,
}

pub struct Call {
    /// Encoded. There is one, unless the method takes a stream.
    pub messages: Vec<Bytes>,
    pub is_dry_run: bool,
}

pub fn decode(route: &Route, parameters: Parameters, body: &[u8]) -> Result<Call, Error> {
    let input = route.rpc.input();
    let body = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body).trim_ascii_end();
    let mut message = if route.has_body() {
        if let Some((name, _)) = parameters.query.first() {
            return Err(Error::in_field(name, "this route takes a JSON body, and no query"));
        }
        from_body(&input, body)?
    } else {
        if !matches!(body, b"" | b"{}") {
            return Err(Error::http(
                StatusCode::BAD_REQUEST,
                "this route takes a query, and no body",
            ));
        }
        from_texts(&input, parameters.query)?
    };
    fill_in(&mut message, from_texts(&input, parameters.path)?, "the path")?;
    if let Some(key) = parameters.idempotency_key
        && input.get_field_by_name(IDEMPOTENCY_FIELD).is_some()
    {
        let key = from_texts(&input, vec![(IDEMPOTENCY_FIELD.into(), key)])?;
        fill_in(&mut message, key, "the header Idempotency-Key")?;
    }
    let is_dry_run =
        message.get_field_by_name("dry_run").is_some_and(|it| *it == Value::Bool(true));
    let messages = match streamed_list(&input) {
        Some(list) if route.rpc.is_client_streaming() => split(message, &list),
        _ => vec![message.encode_to_vec().into()],
    };
    Ok(Call { messages, is_dry_run })
}

fn from_json<'a>(
    input: &MessageDescriptor,
    json: impl serde::Deserializer<'a, Error = serde_json::Error>,
) -> Result<DynamicMessage, Error> {
    let mut track = serde_path_to_error::Track::new();
    let json = serde_path_to_error::Deserializer::new(json, &mut track);
    DynamicMessage::deserialize(input.clone(), json).map_err(|error| {
        let path = track.path();
        if error.is_data() && path.iter().next().is_some() {
            return Error::in_field(&path.to_string(), error);
        }
        bad_json(error)
    })
}

fn bad_json(error: serde_json::Error) -> Error {
    let what = if error.is_data() { "does not fit this route" } else { "is not JSON" };
    Error::http(StatusCode::BAD_REQUEST, format!("the request {what}: {error}"))
}

fn from_body(input: &MessageDescriptor, body: &[u8]) -> Result<DynamicMessage, Error> {
    if body.is_empty() {
        return Ok(DynamicMessage::new(input.clone()));
    }
    let mut json = serde_json::Deserializer::from_slice(body);
    let message = from_json(input, &mut json)?;
    json.end().map_err(bad_json)?;
    repeats::check(body).map_err(bad_json)?;
    Ok(message)
}

/// Protobuf's JSON takes numbers and enums as text too, so only truth values need reading here.
fn from_texts(
    input: &MessageDescriptor,
    texts: Vec<(String, String)>,
) -> Result<DynamicMessage, Error> {
    let mut object = serde_json::Map::new();
    for (name, text) in texts {
        let field = input.get_field_by_name(&name).or_else(|| input.get_field_by_json_name(&name));
        let field = field.ok_or_else(|| unknown_parameter(input, &name))?;
        let value = match (field.kind(), text.as_str()) {
            (Kind::Bool, "true" | "1" | "") => json!(true),
            (Kind::Bool, "false" | "0") => json!(false),
            _ => json!(text),
        };
        if field.is_list() {
            let list = object.entry(field.name()).or_insert(json!([]));
            if let Some(list) = list.as_array_mut() {
                list.push(value);
            }
        } else if object.insert(field.name().into(), value).is_some() {
            return Err(Error::in_field(&name, "it is given twice"));
        }
    }
    from_json(input, serde_json::Value::Object(object))
}

fn unknown_parameter(input: &MessageDescriptor, name: &str) -> Error {
    let names: Vec<_> = input.fields().map(|field| field.name().to_owned()).collect();
    match names.as_slice() {
        [] => Error::in_field(name, "this route has no parameters"),
        names => Error::in_field(name, format!("unknown; the parameters are {}", names.join(", "))),
    }
}

/// Moves the fields of `extra` into the message, unless that would replace another value.
fn fill_in(
    message: &mut DynamicMessage,
    mut extra: DynamicMessage,
    source: &str,
) -> Result<(), Error> {
    for (field, value) in extra.take_fields() {
        if message.has_field(&field) && *message.get_field(&field) != value {
            return Err(Error::in_field(field.name(), format!("it differs from that in {source}")));
        }
        message.set_field(&field, value);
    }
    Ok(())
}

/// Each message has a part of the list. Only the first has the other fields.
fn split(mut message: DynamicMessage, list: &FieldDescriptor) -> Vec<Bytes> {
    let Some(Value::List(items)) = message.take_field(list) else {
        return vec![message.encode_to_vec().into()];
    };
    let mut items = items.into_iter().peekable();
    let mut messages = Vec::new();
    while messages.is_empty() || items.peek().is_some() {
        message.set_field(list, Value::List(items.by_ref().take(ITEMS_PER_MESSAGE).collect()));
        messages.push(message.encode_to_vec().into());
        message.clear();
    }
    messages
}
