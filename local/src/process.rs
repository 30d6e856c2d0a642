//! One background process of a local cluster.
//!
//! Its standard input is its own pid file, locked. The kernel lets go of the lock when the process
//! dies, so a pid is trusted, and signalled, only while it is still ours.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

pub struct Process {
    pub name: String,
    pid_file: PathBuf,
    log: PathBuf,
}

impl Process {
    pub fn new(folder: &Path, name: String) -> Self {
        let file =
            |subfolder, extension| folder.join(subfolder).join(format!("{name}.{extension}"));
        Self { pid_file: file("run", "pid"), log: file("logs", "log"), name }
    }

    /// `None` if it is not running.
    pub fn pid(&self) -> Option<u32> {
        let file = File::open(&self.pid_file).ok()?;
        matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)).then_some(())?;
        io::read_to_string(file).ok()?.trim().parse().ok()
    }

    /// Runs this program with the arguments.
    pub fn start(&self, arguments: Vec<OsString>) -> io::Result<()> {
        self.run(Command::new(std::env::current_exe()?).args(arguments))
    }

    /// Runs a command apart from the terminal's signals.
    pub fn run(&self, command: &mut Command) -> io::Result<()> {
        for folder in [&self.pid_file, &self.log].into_iter().filter_map(|file| file.parent()) {
            fs::create_dir_all(folder)?;
        }
        let mut pid_file = File::create(&self.pid_file)?;
        pid_file.lock()?;
        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut child = command
            .stdin(pid_file.try_clone()?)
            .stdout(log.try_clone()?)
            .stderr(log)
            .process_group(0)
            .spawn()?;
        writeln!(pid_file, "{}", child.id())?;
        std::thread::spawn(move || child.wait());
        Ok(())
    }

    /// Says whether it was running.
    pub fn signal(&self, signal: Signal) -> bool {
        let pid = self.pid().and_then(|pid| Pid::from_raw(pid.try_into().ok()?));
        pid.is_some_and(|pid| kill_process(pid, signal).is_ok())
    }

    /// The last line of its log, and where to find the rest.
    pub fn last_words(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last = log.lines().last().unwrap_or("it logged nothing");
        format!("{} (see {})", last.trim_start_matches("error: "), self.log.display())
    }
}
