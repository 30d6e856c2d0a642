//! Reads the clap definitions of `cxp`.

use clap::{Arg, ArgAction, Command};

use super::markdown::prose;

/// With each subcommand's full name and usage filled in.
pub fn root() -> Command {
    let mut root = cxp::command_line().disable_help_subcommand(true);
    root.build();
    root
}

pub fn subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command.get_subcommands().filter(|it| !it.is_hide_set())
}

/// The command, and then all that are below it.
pub fn with_descendants(command: &Command) -> Vec<&Command> {
    let mut commands = vec![command];
    commands.extend(subcommands(command).flat_map(with_descendants));
    commands
}

/// Such as `cxp path request`.
pub fn full_name(command: &Command) -> &str {
    command.get_bin_name().unwrap_or(command.get_name())
}

fn shown_options(command: &Command) -> impl Iterator<Item = &Arg> {
    let is_built_in = |it: &Arg| matches!(it.get_action(), ArgAction::Help | ArgAction::Version);
    command.get_arguments().filter(move |it| !it.is_hide_set() && !is_built_in(it))
}

/// Those that every command takes.
pub fn global_options(root: &Command) -> impl Iterator<Item = &Arg> {
    shown_options(root).filter(|it| it.is_global_set())
}

pub fn own_options(command: &Command) -> impl Iterator<Item = &Arg> {
    shown_options(command).filter(|it| !it.is_global_set())
}

pub fn variable(option: &Arg) -> Option<&str> {
    option.get_env()?.to_str()
}

/// What a help text says of its option, and the default that it names at its end.
fn split_help(option: &Arg) -> (String, Option<String>) {
    let help = option.get_long_help().or(option.get_help());
    let help = prose(&help.map(ToString::to_string).unwrap_or_default());
    match help.strip_suffix(']').and_then(|rest| rest.rsplit_once("[default: ")) {
        Some((meaning, default)) => (meaning.trim_end().into(), Some(default.into())),
        None => (help, None),
    }
}

/// The help text, and the values to choose from.
pub fn meaning(option: &Arg) -> String {
    let mut sentences = vec![split_help(option).0];
    let values = option.get_possible_values();
    let values = values.iter().filter(|it| !it.is_hide_set()).map(|it| match it.get_help() {
        Some(help) => format!("`{}` ({})", it.get_name(), prose(&help.to_string())),
        None => format!("`{}`", it.get_name()),
    });
    let values: Vec<_> = values.collect();
    if !values.is_empty() && !option.is_hide_possible_values_set() {
        sentences.push(format!("One of {}", values.join(", ")));
    }
    sentences.retain(|it| !it.is_empty());
    sentences.join(". ")
}

/// Empty if it has none.
pub fn default(option: &Arg) -> String {
    if option.is_required_set() {
        return "required".into();
    }
    if let Some(named) = split_help(option).1 {
        return named;
    }
    let values: Vec<_> = option.get_default_values().iter().flat_map(|it| it.to_str()).collect();
    if values.is_empty() || !option.get_action().takes_values() {
        return String::new();
    }
    format!("`{}`", values.join(","))
}
