//! The page of configuration files and environment variables.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use clap::Command;
use syn::{Attribute, Expr, Field, Item, Lit, LitStr, Meta, Type};

use super::markdown::{Page, prose};
use super::options::{self, full_name, global_options, own_options, with_descendants};
use crate::harness::in_repository;

const INTRODUCTION: &str = "Configuration files are TOML, and an unknown key is an error. \
[Files](../files.md) describes the tables of exchanges, pathlets and requests.";

const CONTROLLER: &str = "`cxp controller --config FILE` reads this file. Each key is also a flag: \
`max_moves` is `--max-moves`. A flag overrides the variable, and the variable overrides the file. \
Paths in the file are relative to its folder.";

const ANCHOR: &str = "An anchor takes [flags](commands.md#cxp-anchor). \
Its systemd unit reads them from this file, which is not TOML:";

/// The variables that are no option of a command.
const OTHER_VARIABLES: &[(&str, &str)] = &[
    ("HOME", "`XDG_CONFIG_HOME` is by default its folder `.config`"),
    ("NO_COLOR", "If it is not empty, logs have no colour"),
    ("PATH", "Where `cxp lab` looks for the programs that it runs"),
    ("RUST_LOG", "How much to [log](../monitoring.md#logs), such as `debug`"),
    ("TZ", "The time zone of a time that you write without one"),
    (
        "XDG_CONFIG_HOME",
        "`cxp profile use` puts a link to the default profile there, as `cxp/profile.toml`",
    ),
];

pub fn page() -> Page {
    let root = options::root();
    let controller = root.find_subcommand("controller").unwrap();
    let mut page = Page::default();
    page.heading(1, "Configuration");
    page.paragraph(INTRODUCTION);

    page.heading(2, "A profile");
    add_keys(&mut page, "proto/src/profile.rs", "Profile");
    add_keys(&mut page, "proto/src/profile.rs", "Pem");

    page.heading(2, "A controller");
    page.paragraph(CONTROLLER);
    add_controller_keys(&mut page, controller);
    add_example(&mut page, "packaging/controller.toml");

    page.heading(2, "An anchor");
    page.paragraph(ANCHOR);
    add_example(&mut page, "packaging/anchor.env");

    page.heading(2, "An anchor's BGP neighbours");
    add_keys(&mut page, "anchor-agent/src/routers/config.rs", "File");
    add_keys(&mut page, "anchor-agent/src/routers/config.rs", "Entry");
    page.paragraph("[Routers](../routers.md#sessions) has an example.");

    page.heading(2, "Environment variables");
    page.paragraph("A controller also reads [a variable for each of its keys](#a-controller).");
    add_variables(&mut page, &root, controller);
    page
}

fn add_example(page: &mut Page, file: &str) {
    page.code(read_to_string(in_repository(file)).unwrap().trim_end());
}

/// All its options but the one that names the file.
fn controller_keys(controller: &Command) -> impl Iterator<Item = &clap::Arg> {
    own_options(controller).filter(|it| it.get_id() != "config")
}

fn add_controller_keys(page: &mut Page, controller: &Command) {
    let rows = controller_keys(controller).map(|option| {
        let value = match option.get_value_names() {
            Some([name]) if option.get_action().takes_values() => name.to_string(),
            _ => "true".into(),
        };
        let is_list = option.get_value_delimiter().is_some();
        let value = if is_list { format!("[{value}, …]") } else { value };
        [
            format!("`{} = {value}`", option.get_id()),
            options::variable(option).map(|name| format!("`{name}`")).unwrap_or_default(),
            options::meaning(option),
            options::default(option),
        ]
    });
    page.table(["key", "variable", "meaning", "default"], rows);
}

fn add_variables(page: &mut Page, root: &Command, controller: &Command) {
    let keys: BTreeSet<_> = controller_keys(controller).filter_map(options::variable).collect();
    let global = global_options(root).map(|option| (root, option));
    let own = with_descendants(root)
        .into_iter()
        .flat_map(|command| own_options(command).map(move |option| (command, option)));
    let mut rows = BTreeMap::new();
    for (command, option) in global.chain(own) {
        let Some(name) = options::variable(option).filter(|name| !keys.contains(name)) else {
            continue;
        };
        let flag = format!("`{} --{}`", full_name(command), option.get_long().unwrap());
        rows.entry(name).or_insert([format!("`{name}`"), flag, options::meaning(option)]);
    }
    for (name, meaning) in OTHER_VARIABLES {
        rows.insert(name, [format!("`{name}`"), String::new(), meaning.to_string()]);
    }
    page.table(["variable", "stands for", "meaning"], rows.into_values());
}

/// Describes a struct that serde reads, by its doc comment and those of its fields.
fn add_keys(page: &mut Page, file: &str, name: &str) {
    let source = syn::parse_file(&read_to_string(in_repository(file)).unwrap()).unwrap();
    let found = source.items.iter().find_map(|item| match item {
        Item::Struct(found) if found.ident == name => Some(found),
        _ => None,
    });
    let found = found.unwrap_or_else(|| panic!("{file} has no struct {name}"));
    page.paragraph(&doc_comment(&found.attrs));
    page.table(["key", "required", "meaning"], found.fields.iter().map(key_row));
}

fn key_row(field: &Field) -> [String; 3] {
    let mut key = field.ident.as_ref().unwrap().to_string();
    let mut is_optional =
        matches!(&field.ty, Type::Path(it) if it.path.segments[0].ident == "Option");
    for attribute in field.attrs.iter().filter(|it| it.path().is_ident("serde")) {
        let parsed = attribute.parse_nested_meta(|setting| {
            let value = setting.value().and_then(|value| value.parse::<LitStr>());
            if setting.path.is_ident("rename") {
                key = value?.value();
            }
            is_optional |= setting.path.is_ident("default");
            Ok(())
        });
        parsed.unwrap();
    }
    let meaning = doc_comment(&field.attrs);
    assert!(!meaning.is_empty(), "the key {key} has no doc comment");
    [format!("`{key}`"), if is_optional { "no" } else { "yes" }.into(), meaning]
}

fn doc_comment(attributes: &[Attribute]) -> String {
    let lines = attributes.iter().filter(|it| it.path().is_ident("doc")).filter_map(|attribute| {
        let Meta::NameValue(pair) = &attribute.meta else { return None };
        let Expr::Lit(literal) = &pair.value else { return None };
        let Lit::Str(line) = &literal.lit else { return None };
        Some(line.value())
    });
    prose(&lines.collect::<Vec<_>>().join(" "))
}

/// The Rust files in a folder and below it, without those of tests.
fn source_files(path: &Path) -> Vec<PathBuf> {
    if path.file_stem().is_some_and(|stem| stem == "tests") {
        return Vec::new();
    }
    if path.extension().is_some_and(|extension| extension == "rs") {
        return vec![path.into()];
    }
    let entries = path.read_dir().into_iter().flatten();
    entries.flat_map(|entry| source_files(&entry.unwrap().path())).collect()
}

#[test]
fn every_variable_that_the_source_reads_is_on_the_page() {
    let crates = in_repository("").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut names = BTreeSet::new();
    for file in crates.flat_map(|folder| source_files(&folder.join("src"))) {
        let source = read_to_string(file).unwrap();
        for call in ["env::var(\"", "env::var_os(\""] {
            let arguments = source.split(call).skip(1).flat_map(|rest| rest.split('"').next());
            names.extend(arguments.map(String::from));
        }
    }
    assert!(names.contains("NO_COLOR"), "the search finds only {names:?}");
    let page = page().to_string();
    names.retain(|name| !page.contains(&format!("| `{name}` |")));
    assert!(names.is_empty(), "add {names:?} to OTHER_VARIABLES");
}
