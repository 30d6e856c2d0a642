//! Reads a table that a user has uploaded, with the command line's reader and smaller limits.

use std::path::Path;

use cxp_proto::convert::invalid_argument;
use cxp_topology::scenario::{self, ACCESS, EXCHANGES, Lined, PATHLETS};
use cxp_topology::table::{FileError, Table};
use cxp_topology::{Exchange, Invalid};
use prost::Message;
use tokio::sync::Semaphore;
use tonic::Status;

use super::Api;
use super::guard::Caller;
use crate::console::read_table_request::Kind;
use crate::console::{ReadTableRequest, ReadTableResponse};
use crate::replica::off_thread;

const MAX_NAME_BYTES: usize = 255;
const MAX_CONTENT_BYTES: usize = 2 << 20;
const MAX_UNPACKED_BYTES: usize = 16 << 20;
const MAX_ROWS: usize = 20_000;
/// The answer must stay inside gRPC's default limit on a message.
const MAX_ANSWER_BYTES: usize = 3 << 20;
const MAX_WARNINGS: usize = 100;

/// The process reads one table at a time, which bounds the memory of all uploads together.
static READER: Semaphore = Semaphore::const_new(1);

impl Api {
    pub(super) async fn read_upload(
        &self,
        call: ReadTableRequest,
    ) -> Result<ReadTableResponse, Status> {
        let caller = Caller::current();
        // An identity has one place in the queue for the reader.
        let _only_one = caller.load.batch.lock().await;
        self.confirmed().await?;
        let exchanges = self.state().await.topology().exchanges().cloned().collect();
        let turn = READER.acquire().await;
        let answer = off_thread(move || {
            // The turn lasts until the work ends, even if the caller has gone.
            let _turn = turn;
            read(call, exchanges)
        });
        answer.await.map_err(invalid_argument)
    }
}

/// A fault of the file is part of the answer. Only a fault of the request is an error.
fn read(call: ReadTableRequest, exchanges: Vec<Exchange>) -> Result<ReadTableResponse, Invalid> {
    let kind = call.kind();
    let columns = match kind {
        Kind::Pathlets => PATHLETS,
        Kind::Access => ACCESS,
        Kind::Exchanges => EXCHANGES,
        Kind::Unspecified => return Err(Invalid::new("kind", "say what the table holds")),
    };
    if call.name.len() > MAX_NAME_BYTES {
        return Err(Invalid::new("name", format!("longer than {MAX_NAME_BYTES} bytes")));
    }
    if call.content.len() > MAX_CONTENT_BYTES {
        return Err(Invalid::new(
            "content",
            format!("larger than {} MiB", MAX_CONTENT_BYTES >> 20),
        ));
    }
    let name = Path::new(if call.name.is_empty() { "the file" } else { &call.name });
    let mut warnings = Vec::new();
    let mut warn = |warning: String| {
        if warnings.len() < MAX_WARNINGS {
            // Only the command line has that option.
            warnings.push(warning.replace("give --encoding or ", ""));
        }
    };
    let table = Table::from_bytes(name, call.content, columns, MAX_UNPACKED_BYTES, &mut warn);
    let table = table.map(|table| table.among(exchanges));
    let answer = table.and_then(|table| rows(name, table, kind)).unwrap_or_else(|error| {
        let problems = error.to_string().lines().map(Into::into).collect();
        ReadTableResponse { problems, ..ReadTableResponse::default() }
    });
    Ok(ReadTableResponse { warnings, ..answer })
}

fn rows(name: &Path, table: Table, kind: Kind) -> Result<ReadTableResponse, FileError> {
    let too_large =
        |what: String| FileError::new(name, format!("{what}; split it, or use the command line"));
    if table.has_more_rows_than(MAX_ROWS) {
        return Err(too_large(format!("it has more than {MAX_ROWS} rows")));
    }
    let mut answer = ReadTableResponse::default();
    match kind {
        Kind::Pathlets => answer.pathlets = to_wire(&scenario::pathlets_in(table)?),
        Kind::Access => answer.access = to_wire(&scenario::access_in(table)?),
        Kind::Exchanges => answer.exchanges = to_wire(&scenario::exchanges_in(table)?),
        Kind::Unspecified => {}
    }
    if answer.encoded_len() > MAX_ANSWER_BYTES {
        return Err(too_large(format!("its rows take more than {} MiB", MAX_ANSWER_BYTES >> 20)));
    }
    Ok(answer)
}

fn to_wire<'a, Record, Wire: From<&'a Record>>(rows: &'a [Lined<Record>]) -> Vec<Wire> {
    rows.iter().map(|row| Wire::from(&row.record)).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::Compression;
    use flate2::read::GzEncoder;

    use super::*;

    const HEADER: &str = "id,asn,from,to,bandwidth_mbps,latency_ms\n";

    fn read(call: ReadTableRequest) -> Result<ReadTableResponse, Invalid> {
        let exchange = |id: &str| cxp_proto::v1::Exchange { id: id.into(), ..Default::default() };
        super::read(call, ["a", "b"].map(|id| (&exchange(id)).try_into().unwrap()).into())
    }

    fn call(kind: Kind, content: impl Into<Vec<u8>>) -> ReadTableRequest {
        ReadTableRequest { kind: kind.into(), name: "offer.csv".into(), content: content.into() }
    }

    fn gzip(text: &str) -> Vec<u8> {
        let mut packed = Vec::new();
        GzEncoder::new(text.as_bytes(), Compression::fast()).read_to_end(&mut packed).unwrap();
        packed
    }

    fn pathlets(count: usize, id_length: usize) -> String {
        let rows = (0..count).map(|number| format!("p{number:0id_length$},1,a,b,10,1\n"));
        HEADER.to_owned() + &rows.collect::<String>()
    }

    #[test]
    fn a_spreadsheets_export_is_read_and_its_warnings_are_returned() {
        let content = b"ID;Name;Latitude;Longitude;Colour\r\nzrh;Z\xfcrich;47,4;8,5;red\r\n";
        let answer = read(call(Kind::Exchanges, content)).unwrap();
        assert_eq!(answer.exchanges[0].name, "Zürich");
        assert_eq!(answer.exchanges[0].location.unwrap().latitude, 47.4);
        assert!(answer.warnings[0].contains("Windows-1252"), "{answer:?}");
        assert!(!answer.warnings[0].contains("--"), "{answer:?}");
        assert_eq!(answer.warnings[1], "offer.csv: the column \"Colour\" is ignored");
        assert!(answer.problems.is_empty());
    }

    #[test]
    fn each_bad_row_is_a_problem_and_then_no_row_is_returned() {
        let content = format!("{HEADER}p,1,a,b,fast,1\nq,1,a,b,10,1\nq,1,a,b,10,1\n");
        let answer = read(call(Kind::Pathlets, content)).unwrap();
        let places: Vec<_> = answer.problems.iter().flat_map(|it| it.split(':').next()).collect();
        let expected =
            ["offer.csv line 2, column \"bandwidth_mbps\"", "offer.csv line 4, column \"id\""];
        assert_eq!(places, expected);
        assert!(answer.pathlets.is_empty());
    }

    #[test]
    fn a_file_may_reach_the_limit_on_rows_and_not_pass_it() {
        let full = pathlets(MAX_ROWS, 5) + ",,,,,\n";
        assert_eq!(read(call(Kind::Pathlets, full)).unwrap().pathlets.len(), MAX_ROWS);
        let answer = read(call(Kind::Pathlets, pathlets(MAX_ROWS + 1, 5))).unwrap();
        assert!(answer.problems[0].contains("more than 20000 rows"), "{answer:?}");
    }

    #[test]
    fn a_small_file_cannot_unpack_to_a_large_table_or_a_large_answer() {
        let bomb = gzip(&"\n".repeat(1 << 20)).repeat(17);
        let answer = read(call(Kind::Access, bomb)).unwrap();
        assert_eq!(answer.problems, ["offer.csv: it unpacks to more than the limit of 16 MiB"]);

        let long_names = pathlets(MAX_ROWS, 120).replace("_ms\n", "_ms,risk_groups\n");
        let long_names = long_names.replace(",1\n", &format!(",1,{}\n", "g".repeat(60)));
        let answer = read(call(Kind::Pathlets, gzip(&long_names))).unwrap();
        assert!(answer.problems[0].contains("more than 3 MiB"), "{:?}", answer.problems);
    }

    #[test]
    fn a_bad_request_names_its_field() {
        let field = |call| read(call).unwrap_err().field;
        assert_eq!(field(call(Kind::Unspecified, HEADER)), "kind");
        assert_eq!(field(call(Kind::Access, vec![b'\n'; MAX_CONTENT_BYTES + 1])), "content");
        let name = "n".repeat(MAX_NAME_BYTES + 1);
        assert_eq!(field(ReadTableRequest { name, ..call(Kind::Access, HEADER) }), "name");
    }
}
