//! A caller of the HTTP API.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

use crate::harness::{Site, text};

#[derive(Clone)]
pub struct Caller {
    pub address: String,
    pub token: String,
    pub token_id: u64,
}

pub struct Reply {
    pub status: u16,
    pub body: BufReader<TcpStream>,
}

fn address_in(url: &Value) -> String {
    text(url).trim_start_matches("http://").into()
}

impl Caller {
    /// With a new token, at the leader.
    pub fn new(site: &Site, options: &str) -> Self {
        let made = site.ok(&format!("token create {options}"));
        let token_id = made["id"].as_u64().unwrap();
        Self { address: address_in(&made["url"]), token: text(&made["token"]).into(), token_id }
    }

    pub fn at(&self, node: &Value) -> Self {
        Self { address: address_in(&node["http"]), ..self.clone() }
    }

    /// Sends a request such as `GET /v1/me`, and reads the head of the reply. Each header ends with CRLF.
    pub fn open(&self, request: &str, headers: &str, body: &str) -> Reply {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let head = format!(
            "{request} HTTP/1.0\r\nauthorization: Bearer {}\r\ncontent-length: {}\r\n{headers}\r\n",
            self.token,
            body.len()
        );
        // The server may refuse a body before it has all of it.
        _ = stream.write_all((head + body).as_bytes());
        let mut body = BufReader::new(stream);
        let lines = body.by_ref().lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        Reply { status: head[0][9..12].parse().unwrap(), body }
    }

    /// The answer of a call that must succeed. `null` sends no body.
    #[track_caller]
    pub fn ok(&self, request: &str, body: Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.open(request, "", &body).json(200)
    }

    pub fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), Value::Null)
    }
}

impl Reply {
    #[track_caller]
    pub fn json(self, status: u16) -> Value {
        let body: Value = serde_json::from_reader(self.body).unwrap();
        assert_eq!(self.status, status, "{body}");
        body
    }

    /// The data of the next server-sent event, unless the stream ends first.
    pub fn event(&mut self) -> Option<Value> {
        let mut lines = self.body.by_ref().lines().map(Result::unwrap);
        lines.find_map(|line| Some(serde_json::from_str(line.strip_prefix("data: ")?).unwrap()))
    }
}
