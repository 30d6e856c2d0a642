//! Generates the pages in `docs/reference`, and fails if a committed one differs.
//!
//! - `commands`: from the clap definitions.
//! - `configuration`: from those, and from the types that files are read into.
//! - `api`: from the protobuf files.
//! - `options`, `markdown`: what the three share.

mod api;
mod commands;
mod configuration;
mod markdown;
mod options;

use std::fs::{read_to_string, write};

use crate::harness::in_repository;

const RENEWAL: &str = "CXP_UPDATE=1 cargo test --workspace --test system reference";

/// With `CXP_UPDATE` set, it rewrites the file first.
#[track_caller]
fn assert_current(name: &str, page: &markdown::Page) {
    let path = in_repository("docs/reference").join(name);
    let generated = format!("<!-- Generated. To renew it: {RENEWAL} -->\n{page}");
    if std::env::var_os("CXP_UPDATE").is_some() {
        write(&path, &generated).unwrap();
    }
    let committed = read_to_string(path).unwrap_or_default();
    assert!(committed == generated, "docs/reference/{name} is stale; run {RENEWAL}");
}

#[test]
fn the_page_of_commands_is_current() {
    assert_current("commands.md", &commands::page());
}

#[test]
fn the_page_of_configuration_is_current() {
    assert_current("configuration.md", &configuration::page());
}

#[test]
fn the_page_of_the_api_is_current() {
    assert_current("api.md", &api::page());
}
