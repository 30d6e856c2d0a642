//! `cxp profile`. The default profile is a link, so it follows a renewal and holds no second copy of a key.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use cxp_proto::Credentials;
use cxp_topology::BadValue;
use serde_json::json;

use super::Context;
use crate::output::{note, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Use this profile whenever neither --profile nor CXP_PROFILE names one
    #[command(after_help = "Example:\n  cxp profile use lab/operator.toml")]
    Use { file: PathBuf },
    /// Show the profile that commands use now, with its identity and controllers
    #[command(after_help = "Example:\n  cxp profile show")]
    Show,
    /// Have no default profile; its file stays
    #[command(after_help = "Example:\n  cxp profile clear")]
    Clear,
}

/// Where the default profile is, or would be.
fn default_place() -> Option<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let settings = absolute("XDG_CONFIG_HOME").or_else(|| Some(absolute("HOME")?.join(".config")));
    Some(settings?.join("cxp/profile.toml"))
}

/// The file that the default profile leads to, if there is a default.
pub fn default_profile() -> Option<PathBuf> {
    let place = default_place()?;
    match fs::read_link(&place) {
        Ok(target) => Some(place.parent()?.join(target)),
        Err(_) => place.exists().then_some(place),
    }
}

impl Command {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let place = || default_place().context("neither XDG_CONFIG_HOME nor HOME names a folder");
        match self {
            Self::Use { file } => {
                Credentials::load(&file)?;
                let file = fs::canonicalize(file)?;
                link(&place()?, &file)?;
                if std::env::var_os("CXP_PROFILE").is_some() {
                    note("CXP_PROFILE is set, and overrides the default profile");
                }
                show(&file, context)
            }
            Self::Show => show(context.profile()?, context),
            Self::Clear => {
                unlink(&place()?)?;
                let json = json!({ "profile": null });
                Ok(context.output.result(json, || "there is no default profile now")?)
            }
        }
    }
}

fn link(place: &Path, file: &Path) -> anyhow::Result<()> {
    if fs::canonicalize(place).is_ok_and(|present| present == file) {
        return Ok(());
    }
    unlink(place)?;
    let folder = place.parent().unwrap_or(place);
    let linked = fs::create_dir_all(folder).and_then(|()| symlink(file, place));
    linked.with_context(|| format!("cannot write {}", place.display()))
}

/// A real file there may be the only copy of a key.
fn unlink(place: &Path) -> anyhow::Result<()> {
    if place.is_symlink() {
        fs::remove_file(place).with_context(|| format!("cannot remove {}", place.display()))?;
    } else if place.exists() {
        let problem = format!("{} is a file, not a link; move it away first", place.display());
        return Err(BadValue::new(problem).into());
    }
    Ok(())
}

fn show(file: &Path, context: &Context) -> anyhow::Result<()> {
    let (credentials, controllers) = Credentials::load(file)?;
    let identity = credentials.bearer().map(|bearer| bearer.identity.to_string());
    let profile = file.display().to_string();
    let json = json!({ "profile": profile, "identity": identity, "controllers": controllers });
    let lines = [
        ("profile", profile),
        ("identity", identity.unwrap_or_else(|| "none, since it has no TLS".into())),
        ("controllers", controllers.join(", ")),
    ];
    let text = || table(&[], lines.map(|(name, value)| [name.into(), value]));
    Ok(context.output.result(json, text)?)
}
