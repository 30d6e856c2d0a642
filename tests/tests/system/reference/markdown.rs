//! Writes Markdown as GitHub reads it.

use std::fmt::{self, Display};

/// Blocks, with an empty line between each two.
#[derive(Default)]
pub struct Page(Vec<String>);

impl Page {
    pub fn heading(&mut self, level: usize, title: &str) {
        self.0.push(format!("{} {title}", "#".repeat(level)));
    }

    /// Empty text adds nothing.
    pub fn paragraph(&mut self, markdown: &str) {
        if !markdown.is_empty() {
            self.0.push(markdown.into());
        }
    }

    pub fn code(&mut self, lines: &str) {
        self.0.push(format!("```text\n{lines}\n```"));
    }

    /// Leaves out each column that is empty in every row. With no rows, it adds nothing.
    pub fn table<const N: usize>(
        &mut self,
        header: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let rows: Vec<_> = rows.into_iter().collect();
        if rows.is_empty() {
            return;
        }
        let is_used = |column: &usize| rows.iter().any(|row| !row[*column].is_empty());
        let columns: Vec<_> = (0..N).filter(is_used).collect();
        let line = |cells: [&str; N]| {
            let cells: Vec<_> = columns.iter().map(|&at| cells[at].replace('|', "\\|")).collect();
            format!("| {} |", cells.join(" | "))
        };
        let mut lines = vec![line(header), line(["---"; N])];
        lines.extend(rows.iter().map(|row| line(row.each_ref().map(String::as_str))));
        self.0.push(lines.join("\n"));
    }
}

impl Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.0.join("\n\n"))
    }
}

/// A comment or a help text as one line, in which only backticks are markup.
pub fn prose(text: &str) -> String {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let parts = line.split('`').enumerate().map(|(index, part)| {
        let is_code = index % 2 == 1;
        if is_code { part.into() } else { part.replace('<', "&lt;").replace('*', "\\*") }
    });
    parts.collect::<Vec<String>>().join("`")
}

/// A link to a heading on the same page.
pub fn link(text: &str, heading: &str) -> String {
    let anchor = heading.to_lowercase().replace(' ', "-").replace('.', "");
    format!("[{text}](#{anchor})")
}

#[test]
fn text_from_the_source_cannot_break_a_table() {
    let mut page = Page::default();
    let row = ["`a|b`".into(), String::new(), prose("one *\n <two> `<three>*`")];
    page.table(["option", "default", "meaning"], [row]);
    assert_eq!(
        page.to_string(),
        "| option | meaning |\n| --- | --- |\n| `a\\|b` | one \\* &lt;two> `<three>*` |\n"
    );
}
