//! What earlier releases stored and defined. `tests/fixtures/README.md` says how they were made.

use std::collections::BTreeSet;
use std::path::Path;

use cxp_topology::Timestamp;
use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use serde_json::Value;

use crate::harness::{Site, text};
use crate::operations::lone_controller;

fn releases() -> impl Iterator<Item = std::path::PathBuf> {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").read_dir().unwrap();
    let is_format =
        |entry: &std::fs::DirEntry| entry.file_name().to_string_lossy().starts_with("format-");
    fixtures.flatten().filter(is_format).map(|entry| entry.path())
}

/// One line for each thing that a program may rely on.
fn promises(descriptors: &[u8]) -> BTreeSet<String> {
    fn values(scope: &str, enums: &[EnumDescriptorProto]) -> Vec<String> {
        let all = enums.iter().flat_map(|it| it.value.iter().map(move |value| (it.name(), value)));
        all.map(|(name, value)| format!("{scope}.{name}.{} = {}", value.name(), value.number()))
            .collect()
    }
    fn fields(scope: &str, message: &DescriptorProto) -> Vec<String> {
        let scope = format!("{scope}.{}", message.name());
        let own = message.field.iter().map(|it| {
            format!(
                "{scope}.{} = {} {:?} {:?} {} {}",
                it.name(),
                it.number(),
                it.label(),
                it.r#type(),
                it.type_name(),
                it.oneof_index.is_some()
            )
        });
        let nested = message.nested_type.iter().flat_map(|nested| fields(&scope, nested));
        own.chain(nested).chain(values(&scope, &message.enum_type)).collect()
    }
    let mut promises = BTreeSet::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        promises
            .extend(file.message_type.iter().flat_map(|message| fields(file.package(), message)));
        promises.extend(values(file.package(), &file.enum_type));
        promises.extend(
            file.service
                .iter()
                .flat_map(|it| it.method.iter().map(|method| format!("{} {method:?}", it.name()))),
        );
    }
    promises
}

/// Later releases may add keys.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(key, old)| now.get(key).is_some_and(|new| holds(new, old)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(new, old)| holds(new, old))
        }
        // After its cause, a reason says what stands in the way now, which the leader brings up to date.
        (Value::String(now), Value::String(then)) if then.contains("; no ") => {
            now.split(';').next() == then.split(';').next()
        }
        _ => now == then,
    }
}

fn has_not_expired(token: &Value) -> bool {
    text(&token["expires"]).parse::<Timestamp>().unwrap() > Timestamp::now()
}

#[test]
fn the_api_keeps_all_that_it_has_defined() {
    let now = promises(cxp_proto::v1::DESCRIPTORS);
    for release in releases() {
        let then = promises(&std::fs::read(release.join("cxp.v1.bin")).unwrap());
        assert!(then.len() > 100);
        assert_eq!(then.difference(&now).collect::<Vec<_>>(), [""; 0], "{release:?}");
    }
}

#[test]
fn stored_data_and_backups_open_whole() {
    assert_ne!(releases().count(), 0);
    for (release, from_backup) in
        releases().flat_map(|release| [(release.clone(), false), (release, true)])
    {
        let site = Site::new();
        if from_backup {
            site.write("backup.cxp", std::fs::read(release.join("backup.cxp")).unwrap());
            site.ok("restore backup.cxp --data data");
        } else {
            for file in release.join("data").read_dir().unwrap().flatten() {
                site.write(
                    &format!("data/{}", file.file_name().display()),
                    std::fs::read(file.path()).unwrap(),
                );
            }
        }
        let _controller = site.spawn(
            "controller",
            site.command(&format!("{} --reconfigure-interval 0s", lone_controller(&site))),
        );
        for (name, listing) in [
            ("path", "path list --all"),
            ("pathlet", "pathlet list"),
            ("access", "access list"),
            ("exchange", "exchange list"),
            ("pki", "pki list"),
            ("maintenance", "maintenance list"),
            ("events", "events"),
            ("port", "port list"),
            ("terms", "access terms"),
            ("token", "token list"),
        ] {
            let file = release.join(name).with_extension("json");
            if matches!(name, "port" | "terms" | "token") && release.ends_with("format-1") {
                continue;
            }
            let mut then: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
            if name == "token" {
                then.as_array_mut().unwrap().retain(has_not_expired);
            }
            assert!(holds(&site.ok(listing), &then), "{release:?}: {listing}");
        }
        site.ok("audit");
    }
}
