//! The page of commands.

use clap::{Arg, Command};

use super::markdown::{Page, link, prose};
use super::options::{self, full_name, global_options, own_options, subcommands};

const INTRODUCTION: &str = "`cxp COMMAND --help` prints the same text. `cxp-anchor` takes the options of \
[`cxp anchor`](#cxp-anchor). `Q` is a quantity with its unit, such as `10G`, `40ms` or `2h`. \
[Configuration](configuration.md) lists the files and environment variables.";

pub fn page() -> Page {
    let root = options::root();
    let mut page = Page::default();
    page.heading(1, "Commands");
    page.paragraph(INTRODUCTION);
    add_index(&mut page, &root);
    add_notes(&mut page, &root);
    page.heading(2, "Options of every command");
    add_options(&mut page, global_options(&root));
    for command in subcommands(&root) {
        add_command(&mut page, command, 2);
    }
    page
}

fn add_command(page: &mut Page, command: &Command, level: usize) {
    page.heading(level, full_name(command));
    let about = command.get_long_about().or(command.get_about());
    page.paragraph(&prose(&about.map(ToString::to_string).unwrap_or_default()));
    // The examples of a mere group are those of its members.
    if !command.is_subcommand_required_set() {
        let usage = command.clone().render_usage().to_string();
        let lines: Vec<_> = usage.trim_start_matches("Usage:").lines().map(str::trim).collect();
        page.code(&lines.join("\n"));
        add_options(page, own_options(command));
        add_notes(page, command);
    }
    add_index(page, command);
    for member in subcommands(command) {
        add_command(page, member, level + 1);
    }
}

fn add_index(page: &mut Page, group: &Command) {
    let rows = subcommands(group).map(|member| {
        let about = member.get_about().map(ToString::to_string).unwrap_or_default();
        [link(&format!("`{}`", member.get_name()), full_name(member)), prose(&about)]
    });
    page.table(["command", "what it does"], rows);
}

fn add_options<'a>(page: &mut Page, options: impl Iterator<Item = &'a Arg>) {
    let rows = options.map(|it| [format!("`{it}`"), options::meaning(it), options::default(it)]);
    page.table(["option", "meaning", "default"], rows);
}

/// The text after the options, which has the examples.
fn add_notes(page: &mut Page, command: &Command) {
    if let Some(notes) = command.get_after_long_help().or(command.get_after_help()) {
        page.code(&notes.to_string());
    }
}
