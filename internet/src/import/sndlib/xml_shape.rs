//! The limits on an XML file's shape, which are checked before its tree is built.

use std::path::Path;

use cxp_topology::table::FileError;
use quick_xml::events::Event;

const MAX_DEPTH: usize = 100;
const MAX_TAGS_AND_ATTRIBUTES: usize = 2_000_000;
/// Of one element. The parser compares each with all the others.
const MAX_ATTRIBUTES: usize = 100;

/// Leaves errors of syntax to the parser.
pub(super) fn check(path: &Path, text: &str) -> Result<(), FileError> {
    // The parser reserves room by these two characters, wherever they stand.
    let mut marks = text.bytes().filter(|byte| matches!(byte, b'<' | b'='));
    if marks.nth(MAX_TAGS_AND_ATTRIBUTES).is_some() {
        let limit = format!("{MAX_TAGS_AND_ATTRIBUTES} tags and attributes");
        return Err(FileError::new(path, format!("the XML has more than the limit of {limit}")));
    }
    let mut reader = quick_xml::Reader::from_str(text);
    let mut depth = 0_usize;
    loop {
        let tag = match reader.read_event() {
            Ok(Event::Start(tag)) => {
                depth += 1;
                tag
            }
            Ok(Event::Empty(tag)) => tag,
            Ok(Event::End(_)) => {
                depth = depth.saturating_sub(1);
                continue;
            }
            Ok(Event::Eof) | Err(_) => return Ok(()),
            Ok(_) => continue,
        };
        let problem = if depth > MAX_DEPTH {
            format!("the XML is nested deeper than the limit of {MAX_DEPTH} levels")
        } else if tag.attributes().with_checks(false).nth(MAX_ATTRIBUTES).is_some() {
            format!("an element has more than the limit of {MAX_ATTRIBUTES} attributes")
        } else {
            continue;
        };
        let line = text[..reader.buffer_position() as usize].lines().count();
        return Err(FileError::new(path, problem).on_line(line));
    }
}
