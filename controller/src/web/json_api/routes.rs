//! The routes, read from the protobuf files. A method's comment ends with `HTTP: METHOD /path`, and
//! `(reads)` after that marks one that changes nothing although it is no `GET`.

use std::sync::LazyLock;

use http::Method;
use prost_reflect::{
    DescriptorPool, FieldDescriptor, FileDescriptor, Kind, MessageDescriptor, MethodDescriptor,
};

use crate::CONSOLE_DESCRIPTORS;

const ROUTE_LINE: &str = "HTTP: ";

pub static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let mut pool = DescriptorPool::new();
    for files in [cxp_proto::v1::DESCRIPTORS, CONSOLE_DESCRIPTORS] {
        pool.decode_file_descriptor_set(files).expect("the build has checked the files");
    }
    pool
});

pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let methods = POOL.services().flat_map(|service| service.methods().collect::<Vec<_>>());
    methods.filter_map(Route::of).collect()
});

/// How the answer of a method is sent.
#[derive(Clone, Debug)]
pub enum Answer {
    /// One message, as a JSON object.
    Object,
    /// A stream with no end, as server-sent events.
    Events,
    /// A stream of parts of this list, as one JSON object.
    Joined(FieldDescriptor),
    /// A stream of chunks in this field, as their bytes.
    File(FieldDescriptor),
}

pub struct Route {
    pub rpc: MethodDescriptor,
    /// Such as `/cxp.v1.PathService/GetPath`.
    pub grpc_path: String,
    pub method: Method,
    /// Such as `/v1/paths/{id}`.
    pub path: String,
    pub only_reads: bool,
    pub answer: Answer,
    /// The rest of the comment.
    pub description: String,
}

/// The comment above a declaration, as one paragraph.
pub fn comment(file: &FileDescriptor, path: &[i32]) -> String {
    let locations =
        file.file_descriptor_proto().source_code_info.iter().flat_map(|it| &it.location);
    let lines = locations.filter(|it| it.path == path).flat_map(|it| it.leading_comments().lines());
    lines.map(str::trim).collect::<Vec<_>>().join(" ")
}

/// The list of messages that a stream carries in parts.
pub fn streamed_list(message: &MessageDescriptor) -> Option<FieldDescriptor> {
    message.fields().find(|field| field.is_list() && field.kind().as_message().is_some())
}

impl Route {
    fn of(rpc: MethodDescriptor) -> Option<Self> {
        let comment = comment(&rpc.parent_file(), rpc.path());
        let (description, route) = comment.rsplit_once(ROUTE_LINE)?;
        let mut words = route.split_whitespace();
        let method: Method = words.next()?.parse().ok()?;
        let path = words.next()?.to_owned();
        let only_reads = method == Method::GET || words.next() == Some("(reads)");
        let output = rpc.output();
        let answer = if !rpc.is_server_streaming() {
            Answer::Object
        } else if method == Method::GET {
            Answer::Events
        } else if let Some(chunk) = output.fields().find(|field| field.kind() == Kind::Bytes) {
            Answer::File(chunk)
        } else {
            Answer::Joined(streamed_list(&output)?)
        };
        let grpc_path = format!("/{}/{}", rpc.parent_service().full_name(), rpc.name());
        let description = description.trim().into();
        Some(Self { rpc, grpc_path, method, path, only_reads, answer, description })
    }

    /// Otherwise its fields are in the query.
    pub fn has_body(&self) -> bool {
        !matches!(self.method, Method::GET | Method::DELETE)
    }

    pub fn is_in_path(&self, field: &FieldDescriptor) -> bool {
        self.path.contains(&format!("{{{}}}", field.name()))
    }
}

#[test]
fn every_call_for_people_has_a_route_that_can_carry_all_its_fields() {
    let services = POOL.services().filter(|service| service.name() != "AnchorService");
    for rpc in services.flat_map(|service| service.methods().collect::<Vec<_>>()) {
        let route = ROUTES.iter().find(|route| route.rpc == rpc);
        let route = route.unwrap_or_else(|| panic!("{} has no `HTTP:` line", rpc.name()));
        let input = rpc.input();
        let in_path = input.fields().filter(|field| route.is_in_path(field)).count();
        assert_eq!(in_path, route.path.matches('{').count(), "{}", route.path);
        let is_flat = input.fields().all(|field| field.kind().as_message().is_none());
        assert!(route.has_body() || is_flat, "{} needs a body", route.path);
        assert!(!rpc.is_client_streaming() || streamed_list(&input).is_some(), "{}", route.path);
        assert!(!route.description.is_empty(), "{} has no comment", rpc.name());
    }
}
