//! A wrong clock or a full disk for one process, by `tests/shim/conditions.c`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use crate::harness::{Site, in_repository};

pub struct Conditions {
    shim: PathBuf,
    path: PathBuf,
    file: File,
}

impl Conditions {
    pub fn new(site: &Site, name: &str) -> Self {
        let shim = site.path("conditions.so");
        if !shim.exists() {
            let mut compile = Command::new("cc");
            compile.args(["-shared", "-fPIC", "-Wall", "-Werror", "-o"]).arg(&shim);
            assert!(
                compile.arg(in_repository("tests/shim/conditions.c")).status().unwrap().success()
            );
        }
        let path = site.path(&format!("{name}.conditions"));
        let file = File::create(&path).unwrap();
        file.set_len(16).unwrap();
        Self { shim, path, file }
    }

    pub fn apply_to(&self, command: &mut Command) {
        command.env("LD_PRELOAD", &self.shim).env("CXP_TEST_CONDITIONS", &self.path);
    }

    pub fn skew_clock(&self, seconds: i64) {
        self.file.write_all_at(&seconds.to_ne_bytes(), 0).unwrap();
    }

    pub fn fill_disk(&self, is_full: bool) {
        self.file.write_all_at(&i64::from(is_full).to_ne_bytes(), 8).unwrap();
    }
}
