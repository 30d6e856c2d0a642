//! Follows `docs/tutorial.md`. The ignored test needs `curl` and `jq`, which `.ci/run` installs.
//!
//! Each `sh` block must succeed, and print what the `text` block after it shows. There, `…` stands for
//! any text within a line, or alone for any lines. A block marked `sh repeat` only looks at
//! something that takes a moment, so it is run until it prints that.

use std::fs::read_to_string;
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::harness::{Site, binary, eventually, in_repository};

const ANYTHING: &str = "…";

struct Step {
    commands: String,
    may_repeat: bool,
    /// Empty if it prints nothing.
    output: String,
}

fn steps() -> Vec<Step> {
    let page = read_to_string(in_repository("docs/tutorial.md")).unwrap();
    let mut steps = Vec::<Step>::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (kind, lines) = block.split_once('\n').unwrap();
        match kind {
            "sh" | "sh repeat" => {
                let may_repeat = kind == "sh repeat";
                steps.push(Step { commands: lines.into(), may_repeat, output: String::new() });
            }
            "text" => steps.last_mut().unwrap().output.push_str(lines),
            _ => panic!("a block of the kind {kind:?} would not be checked"),
        }
    }
    assert!(!steps.is_empty());
    steps
}

/// Runs commands that must succeed, in a new shell, and returns what a terminal would show.
fn run(site: &Site, commands: &str) -> String {
    let script = format!("exec 2>&1\n{commands}");
    let mut shell = Command::new("bash");
    shell.args(["-euo", "pipefail", "-c", &script]).current_dir(site.path(""));
    // The developer's own profile and proxy must play no part.
    shell.env_clear().env("HOME", site.path(""));
    shell.env("PATH", format!("{}:{}", site.path("").display(), std::env::var("PATH").unwrap()));
    let output = shell.output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{commands}failed:\n{printed}");
    printed
}

fn line_matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once(ANYTHING) else { return pattern == line };
    let Some(line) = line.strip_prefix(start) else { return false };
    (0..=line.len()).flat_map(|at| line.get(at..)).any(|end| line_matches(rest, end))
}

fn lines_match(patterns: &[String], lines: &[String]) -> bool {
    match (patterns, lines) {
        ([gap, rest @ ..], _) if gap == ANYTHING => {
            (0..=lines.len()).any(|skipped| lines_match(rest, &lines[skipped..]))
        }
        ([pattern, patterns @ ..], [line, lines @ ..]) => {
            line_matches(pattern, line) && lines_match(patterns, lines)
        }
        _ => patterns.is_empty() && lines.is_empty(),
    }
}

/// The widths of columns do not count.
fn matches(shown: &str, printed: &str) -> bool {
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let lines = |text: &str| text.lines().map(squeeze).collect::<Vec<_>>();
    lines_match(&lines(shown), &lines(printed))
}

fn follow(steps: impl IntoIterator<Item = Step>) {
    let site = Site::new();
    symlink(in_repository("examples"), site.path("examples")).unwrap();
    symlink(binary(), site.path("cxp")).unwrap();
    // A site stops the cluster in `lab`, however the test ends.
    symlink("tutorial", site.path("lab")).unwrap();
    for Step { commands, may_repeat, output } in steps {
        let printed = run(&site, &commands);
        if matches(&output, &printed) {
            continue;
        }
        let difference = format!("{commands}prints\n{output}in place of\n{printed}");
        assert!(may_repeat, "the page says that\n{difference}");
        eventually(&difference, || matches(&output, &run(&site, &commands)).then_some(()));
    }
}

#[test]
fn cxp_prints_what_the_tutorial_shows() {
    follow(steps().into_iter().filter(|step| !step.commands.contains("curl ")));
}

#[test]
#[ignore = "needs curl and jq"]
fn cxp_and_curl_print_what_the_tutorial_shows() {
    follow(steps());
}

#[test]
fn only_the_marked_parts_of_an_output_may_differ() {
    let shown = "id  …\n…\nstate active, … ms\n";
    assert!(matches(shown, "id 7\nstate   active, 3 ms\n"));
    assert!(matches(shown, "id 7\none\ntwo\nstate active, 3 ms\n"));
    assert!(!matches(shown, "id 7\nstate failed, 3 ms\n"));
    assert!(!matches(shown, "id 7\nstate active, 3 ms more\n"));
    assert!(!matches(shown, "id 7\nstate active, 3 ms\nmore\n"));
    assert!(!matches("", "a warning\n"));
}
