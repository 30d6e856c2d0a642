//! Web logs in the Common and the Combined format.

use std::net::IpAddr;
use std::path::Path;
use std::str::FromStr;

use cxp_topology::BadValue;
use cxp_topology::table::{FileError, read_text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    /// `None` where the log has a host name. It is never looked up.
    pub client: Option<IpAddr>,
    /// Since 1970.
    pub second: i64,
    pub bytes: u64,
}

impl FromStr for Hit {
    type Err = BadValue;

    fn from_str(line: &str) -> Result<Self, BadValue> {
        let hit = || {
            let (client, _) = line.trim_start().split_once(' ')?;
            let (_, rest) = line.split_once(" [")?;
            let (time, rest) = rest.split_once("] \"")?;
            let second = jiff::Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", time).ok()?.as_second();
            // Old servers leave quotes in the request as they are, so it ends where a status follows.
            let bytes = rest.match_indices("\" ").find_map(|(at, _)| {
                let mut fields = rest[at + 2..].split_ascii_whitespace();
                fields.next()?.parse::<u16>().ok()?;
                fields.next().and_then(|size| if size == "-" { Some(0) } else { size.parse().ok() })
            })?;
            Some(Self { client: client.parse().ok(), second, bytes })
        };
        hit().ok_or_else(|| BadValue::new("not a line of the Common or Combined Log Format"))
    }
}

/// In the order of time. With `skipped`, bad lines are counted there instead of being errors.
pub fn read(path: &Path, mut skipped: Option<&mut usize>) -> Result<Vec<Hit>, FileError> {
    let text = read_text(path).map_err(|error| FileError::new(path, error))?;
    let mut hits = Vec::<Hit>::new();
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        match (line.parse(), &mut skipped) {
            (Ok(hit), _) => hits.push(hit),
            (Err(_), Some(count)) => **count += 1,
            (Err(bad), None) => {
                return Err(FileError::new(path, format!("{bad}; --skip-bad-lines goes on"))
                    .on_line(index + 1));
            }
        }
    }
    hits.sort_by_key(|hit| hit.second);
    if hits.is_empty() { Err(FileError::new(path, "the log has no requests")) } else { Ok(hits) }
}

#[test]
fn both_formats_are_read_whatever_is_in_the_request() {
    let hit = |tail: &str| {
        format!("192.0.2.1 - a b [01/Jan/1970:01:00:05 +0100] {tail}")
            .parse::<Hit>()
            .ok()
            .map(|it| (it.second, it.bytes))
    };
    assert_eq!(hit(r#""GET /" x" HTTP/1.0" 200 17"#), Some((5, 17)));
    assert_eq!(hit(r#""GET / HTTP/1.1" 304 - "-" "odd\" 200 9""#), Some((5, 0)));
    assert_eq!(hit(r#""GET / HTTP/1.1" 200"#), None);
}
