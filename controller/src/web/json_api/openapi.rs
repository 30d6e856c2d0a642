//! The OpenAPI document, made from the same descriptors as the routes.

use std::collections::BTreeMap;

use prost_reflect::{EnumDescriptor, FieldDescriptor, Kind, MessageDescriptor};
use serde_json::{Map, Value, json};

use super::error::CODES;
use super::request::IDEMPOTENCY_FIELD;
use super::routes::{Answer, POOL, ROUTES, Route, comment};
use crate::api::roles;

const INTRODUCTION: &str = "Generated from cxp's protobuf files. A field's name carries its unit: \
    kbit/s, microseconds, microseconds since 1970, or millionths of the currency. \
    A refusal for lack of a path is an answer with status 200. Later releases may add fields and values.";

pub fn document() -> Value {
    let mut schemas = Schemas::default();
    let mut paths = Map::new();
    for route in ROUTES.iter() {
        let path = paths.entry(&route.path).or_insert(json!({}));
        path[route.method.as_str().to_lowercase()] = schemas.operation(route);
    }
    schemas.0.insert("Error".into(), error_schema());
    let services =
        POOL.services().filter(|it| ROUTES.iter().any(|route| route.rpc.parent_service() == it));
    let tags = services.map(|service| {
        described(
            json!({ "name": service.name() }),
            comment(&service.parent_file(), service.path()),
        )
    });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "cxp", "version": "1", "description": INTRODUCTION },
        "security": [{ "token": [] }],
        "tags": tags.collect::<Vec<_>>(),
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "parameters": { "IdempotencyKey": {
                "name": "Idempotency-Key",
                "in": "header",
                "description": "A write that is repeated with its key has no second effect.",
                "schema": { "type": "string", "maxLength": 128 },
            } },
            "responses": { "Error": {
                "description": "The call has failed. After status 503 it may have taken effect all the same.",
                "content": { "application/json": { "schema": reference("Error") } },
            } },
            "schemas": schemas.0,
        },
    })
}

fn error_schema() -> Value {
    json!({
        "type": "object",
        "required": ["code", "message"],
        "properties": {
            "code": { "type": "string", "enum": CODES.map(|(_, name, _)| name) },
            "message": { "type": "string" },
            "field": { "type": "string", "description": "The field that is at fault." },
            "item": { "type": "integer", "description": "In a list: the item at fault, from 0." },
        },
    })
}

fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

fn described(mut object: Value, description: String) -> Value {
    if !description.is_empty() {
        object["description"] = description.into();
    }
    object
}

/// `Protection.Kind` for `cxp.v1.Protection.Kind`.
fn short_name<'a>(full_name: &'a str, package: &str) -> &'a str {
    full_name.strip_prefix(package).unwrap_or(full_name).trim_start_matches('.')
}

/// The schemas that have been referred to, by name.
#[derive(Default)]
struct Schemas(BTreeMap<String, Value>);

impl Schemas {
    fn operation(&mut self, route: &Route) -> Value {
        let input = route.rpc.input();
        let mut parameters = Vec::new();
        for field in input.fields() {
            if field.name() == IDEMPOTENCY_FIELD {
                parameters.push(json!({ "$ref": "#/components/parameters/IdempotencyKey" }));
            } else if route.is_in_path(&field) {
                parameters.push(self.parameter(&field, "path"));
            } else if !route.has_body() {
                parameters.push(self.parameter(&field, "query"));
            }
        }
        let error = json!({ "$ref": "#/components/responses/Error" });
        let roles = roles::names(&route.grpc_path).join(", ");
        let mut operation = json!({
            "operationId": route.rpc.name(),
            "tags": [route.rpc.parent_service().name()],
            "description": format!("{}\n\nFor {roles}.", route.description),
            "x-only-reads": route.only_reads,
            "parameters": parameters,
            "responses": { "200": self.answer(route), "4XX": error, "503": error },
        });
        if route.has_body() {
            let schema = match input.fields().any(|field| route.is_in_path(&field)) {
                true => self.object(&input, |field| !route.is_in_path(field)),
                false => self.message(&input),
            };
            operation["requestBody"] =
                json!({ "content": { "application/json": { "schema": schema } } });
        }
        operation
    }

    fn parameter(&mut self, field: &FieldDescriptor, place: &str) -> Value {
        let parameter = json!({
            "name": field.name(),
            "in": place,
            "required": place == "path",
            "schema": self.field(field),
        });
        described(parameter, comment(&field.parent_file(), field.path()))
    }

    fn answer(&mut self, route: &Route) -> Value {
        let output = route.rpc.output();
        match route.answer {
            Answer::Object | Answer::Joined(_) => json!({
                "description": "The answer.",
                "content": { "application/json": { "schema": self.message(&output) } },
            }),
            Answer::Events => json!({
                "description": "Server-sent events, whose data is JSON. The last may be an `error`.",
                "content": { "text/event-stream": { "x-data-schema": self.message(&output) } },
            }),
            Answer::File(_) => json!({
                "description": "The file.",
                "content": { "application/octet-stream": {} },
            }),
        }
    }

    fn message(&mut self, message: &MessageDescriptor) -> Value {
        let name = short_name(message.full_name(), message.package_name());
        if !self.0.contains_key(name) {
            // The empty entry ends the descent, should a message ever contain itself.
            self.0.insert(name.into(), Value::Null);
            let schema = self.object(message, |_| true);
            self.0.insert(name.into(), schema);
        }
        reference(name)
    }

    fn object(
        &mut self,
        message: &MessageDescriptor,
        keeps: impl Fn(&FieldDescriptor) -> bool,
    ) -> Value {
        let mut properties = Map::new();
        for field in message.fields().filter(keeps) {
            let schema = described(self.field(&field), comment(&field.parent_file(), field.path()));
            properties.insert(field.name().into(), schema);
        }
        let mut description = comment(&message.parent_file(), message.path());
        for choice in message.oneofs().filter(|choice| choice.fields().len() > 1) {
            let names: Vec<_> = choice.fields().map(|field| field.name().to_owned()).collect();
            description += &format!(" It has at most one of {}.", names.join(", "));
        }
        described(json!({ "type": "object", "properties": properties }), description.trim().into())
    }

    fn enumeration(&mut self, values: &EnumDescriptor) -> Value {
        let name = short_name(values.full_name(), values.package_name());
        let file = values.parent_file();
        let mut description = comment(&file, values.path());
        for value in values.values() {
            let meaning = comment(&file, value.path());
            if !meaning.is_empty() {
                description += &format!("\n- `{}`: {meaning}", value.name());
            }
        }
        let names: Vec<_> = values.values().map(|value| value.name().to_owned()).collect();
        let schema =
            described(json!({ "type": "string", "enum": names }), description.trim().into());
        self.0.insert(name.into(), schema);
        reference(name)
    }

    fn field(&mut self, field: &FieldDescriptor) -> Value {
        match field.kind() {
            Kind::Message(entry) if field.is_map() => {
                let values = self.field(&entry.map_entry_value_field());
                json!({ "type": "object", "additionalProperties": values })
            }
            kind if field.is_list() => json!({ "type": "array", "items": self.single(kind) }),
            kind => self.single(kind),
        }
    }

    fn single(&mut self, kind: Kind) -> Value {
        match kind {
            Kind::Message(message) => self.message(&message),
            Kind::Enum(values) => self.enumeration(&values),
            Kind::Bool => json!({ "type": "boolean" }),
            Kind::String => json!({ "type": "string" }),
            Kind::Bytes => json!({ "type": "string", "format": "byte" }),
            Kind::Double | Kind::Float => json!({ "type": "number", "format": "double" }),
            Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => {
                json!({ "type": "integer", "format": "int32" })
            }
            Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => {
                json!({ "type": "integer", "format": "int64" })
            }
            Kind::Uint32 | Kind::Fixed32 => {
                json!({ "type": "integer", "format": "uint32", "minimum": 0, "maximum": u32::MAX })
            }
            Kind::Uint64 | Kind::Fixed64 => {
                json!({ "type": "integer", "format": "uint64", "minimum": 0 })
            }
        }
    }
}
