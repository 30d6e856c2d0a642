//! The page of the API's calls and messages.

use std::collections::BTreeMap;

use prost_reflect::{
    DescriptorPool, EnumDescriptor, FieldDescriptor, FileDescriptor, Kind, MessageDescriptor,
    MethodDescriptor, ServiceDescriptor,
};

use super::markdown::{Page, link, prose};

const INTRODUCTION: &str = "Every call for clients, ISPs and operators, from the protobuf files. \
[The gRPC API](../api.md) and [the HTTP API](../http.md) explain logins, retries and errors. \
[`openapi.json`](openapi.json) has the same routes for tools. \
*Reads* marks a `POST` that changes nothing.

Quantities are integers, and a field's name has its unit: `_kbps`, `_us` for microseconds, \
`_unix_us` for microseconds since 1970, or `_micros` for millionths of the currency. \
Latencies are one way.";

/// Only cxp's own agents call it.
const INTERNAL_SERVICE: &str = "AnchorService";

/// The messages and enums that calls use, by their headings.
type Types = BTreeMap<String, Kind>;

pub fn page() -> Page {
    let mut pool = DescriptorPool::new();
    for files in [cxp_proto::v1::DESCRIPTORS, cxp_controller::CONSOLE_DESCRIPTORS] {
        pool.decode_file_descriptor_set(files).unwrap();
    }
    let services: Vec<_> = pool.services().filter(|it| it.name() != INTERNAL_SERVICE).collect();

    let mut page = Page::default();
    page.heading(1, "Calls and messages");
    page.paragraph(INTRODUCTION);
    let mut contents: Vec<_> = services.iter().map(|it| link(it.name(), it.name())).collect();
    contents.push(link("Messages", "Messages"));
    page.paragraph(&contents.join(" · "));

    let mut types = Types::new();
    for service in &services {
        add_service(&mut page, service);
        for call in service.methods() {
            collect_types(Kind::Message(call.input()), &mut types);
            collect_types(Kind::Message(call.output()), &mut types);
        }
    }
    page.heading(2, "Messages");
    for (name, kind) in &types {
        page.heading(3, name);
        match kind {
            Kind::Message(message) => add_message(&mut page, message),
            Kind::Enum(choices) => add_enum(&mut page, choices),
            _ => unreachable!("only messages and enums have headings"),
        }
    }
    page
}

/// The comment above a declaration, with its paragraphs kept.
fn comment(file: &FileDescriptor, path: &[i32]) -> String {
    let source = file.file_descriptor_proto().source_code_info.as_ref().unwrap();
    let location = source.location.iter().find(|it| it.path == path).unwrap();
    let paragraphs: Vec<_> = location.leading_comments().split("\n\n").map(prose).collect();
    paragraphs.join("\n\n")
}

/// The same as one line, for a table.
fn comment_line(file: &FileDescriptor, path: &[i32]) -> String {
    comment(file, path).replace("\n\n", " ")
}

/// `None` for a scalar.
fn heading_of(kind: &Kind) -> Option<String> {
    let full_name = match kind {
        Kind::Message(message) => message.full_name(),
        Kind::Enum(choices) => choices.full_name(),
        _ => return None,
    };
    Some(full_name.trim_start_matches("cxp.").replace("v1.", ""))
}

/// Adds a type, and every type that its fields lead to.
fn collect_types(kind: Kind, types: &mut Types) {
    let Some(heading) = heading_of(&kind) else { return };
    let message = kind.as_message().cloned();
    let is_map_entry = message.as_ref().is_some_and(MessageDescriptor::is_map_entry);
    if !is_map_entry && types.insert(heading, kind).is_some() {
        return;
    }
    for field in message.iter().flat_map(MessageDescriptor::fields) {
        collect_types(field.kind(), types);
    }
}

fn type_name(kind: &Kind) -> String {
    match heading_of(kind) {
        Some(heading) => link(&heading, &heading),
        None => format!("{kind:?}"),
    }
}

fn add_service(page: &mut Page, service: &ServiceDescriptor) {
    page.heading(2, service.name());
    page.paragraph(&comment(&service.parent_file(), service.path()));
    let rows = service.methods().map(|call| call_row(&call));
    page.table(["call and HTTP route", "request → answer", "what it does"], rows);
}

fn call_row(call: &MethodDescriptor) -> [String; 3] {
    let comment = comment_line(&call.parent_file(), call.path());
    let (description, route) = comment
        .rsplit_once("HTTP: ")
        .unwrap_or_else(|| panic!("{} has no `HTTP:` line", call.name()));
    let route = match route.strip_suffix(" (reads)") {
        Some(route) => format!("`{route}`, *reads*"),
        None => format!("`{route}`"),
    };
    let side = |message, is_stream| {
        let name = type_name(&Kind::Message(message));
        if is_stream { format!("stream of {name}") } else { name }
    };
    let request = side(call.input(), call.is_client_streaming());
    let answer = side(call.output(), call.is_server_streaming());
    [
        format!("**{}**<br>{route}", call.name()),
        format!("{request}<br>→ {answer}"),
        description.trim_end().into(),
    ]
}

fn add_message(page: &mut Page, message: &MessageDescriptor) {
    let file = message.parent_file();
    page.paragraph(&comment(&file, message.path()));
    if message.fields().len() == 0 {
        page.paragraph("It has no fields.");
    }
    // As they are declared, since a comment may also speak of the fields below it.
    let declared = message.descriptor_proto().field.iter();
    let fields = declared.map(|field| message.get_field_by_name(field.name()).unwrap());
    let rows = fields.map(|field| {
        [format!("`{}`", field.name()), field_type(&field), comment_line(&file, field.path())]
    });
    page.table(["field", "type", "meaning"], rows);
    for choice in message.oneofs().filter(|it| !it.is_synthetic()) {
        let names: Vec<_> = choice.fields().map(|it| format!("`{}`", it.name())).collect();
        let note = comment_line(&file, choice.path());
        page.paragraph(format!("At most one of {} is set. {note}", names.join(", ")).trim_end());
    }
}

fn field_type(field: &FieldDescriptor) -> String {
    let kind = field.kind();
    if let Some(entry) = kind.as_message().filter(|it| it.is_map_entry()) {
        let key = type_name(&entry.map_entry_key_field().kind());
        let value = type_name(&entry.map_entry_value_field().kind());
        return format!("map from {key} to {value}");
    }
    let name = type_name(&kind);
    if field.is_list() {
        format!("list of {name}")
    } else if field.field_descriptor_proto().proto3_optional() {
        format!("optional {name}")
    } else {
        name
    }
}

fn add_enum(page: &mut Page, choices: &EnumDescriptor) {
    let file = choices.parent_file();
    page.paragraph(&comment(&file, choices.path()));
    let rows =
        choices.values().map(|it| [format!("`{}`", it.name()), comment_line(&file, it.path())]);
    page.table(["value", "meaning"], rows);
}
