//! Files in JSON, and the limits on their shape.

use std::path::Path;

use cxp_topology::table::{FileError, read_text};
use serde::de::DeserializeOwned;

const MAX_DEPTH: usize = 100;
/// Two bytes of text can become hundreds in memory, so a limit on the file's size is not enough.
const MAX_HELD: usize = 2_000_000;

/// What of a file its reader holds in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Held {
    Values,
    /// Each item of a list, with a fixed set of its fields.
    ListItems,
}

/// `what` is the format's name, with its article.
pub(crate) fn read<T: DeserializeOwned>(
    path: &Path,
    what: &str,
    held: Held,
) -> Result<T, FileError> {
    let text = read_text(path).map_err(|error| FileError::new(path, error))?;
    check_shape(path, &text, held)?;
    serde_json::from_str(&text)
        .map_err(|error| FileError::new(path, format!("not {what} in JSON: {error}")))
}

/// Leaves errors of syntax to the parser.
pub(crate) fn check_shape(path: &Path, text: &str, held: Held) -> Result<(), FileError> {
    let mut open = Vec::new();
    let mut count = 0;
    let mut line = 1;
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => skip_string(&mut bytes),
            b'\n' => line += 1,
            b'[' | b'{' => open.push(byte),
            b']' | b'}' => _ = open.pop(),
            _ => {}
        }
        if !matches!(byte, b'[' | b'{' | b',') {
            continue;
        }
        count += usize::from(held == Held::Values || open.last() == Some(&b'['));
        let problem = if open.len() > MAX_DEPTH {
            format!("the JSON is nested deeper than the limit of {MAX_DEPTH} levels")
        } else if count > MAX_HELD {
            let things = if held == Held::Values { "values" } else { "items in its lists" };
            format!("the JSON has more than the limit of {MAX_HELD} {things}")
        } else {
            continue;
        };
        return Err(FileError::new(path, problem).on_line(line));
    }
    Ok(())
}

fn skip_string(bytes: &mut std::str::Bytes<'_>) {
    while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(b'\\') {
        bytes.next();
    }
}

#[test]
fn depth_and_size_are_limited_and_strings_do_not_count() {
    let check =
        |text: &str, held| check_shape(Path::new("f"), text, held).map_err(|it| it.to_string());
    let nested = |depth| format!("\n{}{}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(check(&nested(100), Held::Values), Ok(()));
    let error = check(&nested(101), Held::ListItems).unwrap_err();
    assert_eq!(error, "f line 2: the JSON is nested deeper than the limit of 100 levels");
    assert_eq!(check(&format!(r#"["\\", "\"{}"]"#, "[".repeat(200)), Held::Values), Ok(()));

    let records = format!("[{}0]", r#"{"a":1,"b":2},"#.repeat(MAX_HELD / 2));
    assert_eq!(check(&records, Held::ListItems), Ok(()));
    assert!(check(&records, Held::Values).unwrap_err().contains("2000000 values"));
    let items = format!("[{}0]", "0,".repeat(MAX_HELD));
    assert!(check(&items, Held::ListItems).unwrap_err().contains("2000000 items"));
}
