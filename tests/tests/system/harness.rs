//! Runs `cxp`, and local clusters that are stopped however a test ends.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use cxp_proto::Credentials;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tonic::transport::Channel;

/// a to c directly, or more slowly through b; and the direct way back.
pub const TRIANGLE: &str =
    "ac,64512,a,c,100,10\nab,64513,a,b,200,8\nbc,64513,b,c,200,7\nca,64512,c,a,100,10\n";

pub const OPERATOR: &str = "lab/operator.toml";

/// The one built with the tests, unless `CXP` has the full path of another.
pub fn binary() -> PathBuf {
    std::env::var_os("CXP").map_or(env!("CARGO_BIN_EXE_cxp-under-test").into(), Into::into)
}

pub fn in_repository(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

/// A loopback address below the ports that the kernel hands out, so that it stays free.
pub fn free_address() -> String {
    static GIVEN: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut given = GIVEN.lock().unwrap();
    let mut addresses =
        std::iter::repeat_with(|| format!("127.0.0.1:{}", fastrand::u16(2_000..10_000)));
    let is_free = |it: &String| !given.contains(it) && std::net::TcpListener::bind(it).is_ok();
    let address = addresses.find(is_free).unwrap();
    given.push(address.clone());
    address
}

/// The status and the body, if the server answers.
pub fn http_get(address: &str, path: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(address).ok()?;
    let mut response = String::new();
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").ok()?;
    stream.read_to_string(&mut response).ok()?;
    Some((response.get(9..12)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.into()))
}

/// A process that ends with the test.
pub struct Daemon(pub Child);

impl Daemon {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

/// Polls until `check` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// A scratch folder to run commands in. A cluster started there lives in `lab`.
pub struct Site {
    folder: TempDir,
    pub environment: Vec<(&'static str, &'static str)>,
}

impl Site {
    pub fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), environment: Vec::new() }
    }

    /// With a scenario in `net`: exchanges a, b and c, prefixes at a and c, and these pathlets.
    pub fn with_scenario(pathlets: &str) -> Self {
        let site = Self::new();
        site.write("net/ixps.csv", "id,name,latitude,longitude\na,A,,\nb,B,,\nc,C,,\n");
        site.write(
            "net/pathlets.csv",
            format!("id,asn,from,to,bandwidth_mbps,latency_ms\n{pathlets}"),
        );
        let access = "192.0.2.0/24,64601,a,1\n198.51.100.0/24,64602,c,2\n2001:db8:a::/48,64601,a,1\n2001:db8:c::/48,64602,c,2\n";
        site.write("net/access.csv", format!("prefix,asn,ixp,latency_ms\n{access}"));
        site
    }

    /// With the triangle, of which `cluster up --anchors 2` leaves the anchor of `a` to the test.
    pub fn with_last_exchange_a() -> Self {
        let site = Self::with_scenario(TRIANGLE);
        site.write("net/ixps.csv", "id,name,latitude,longitude\nb,B,,\nc,C,,\na,A,,\n");
        site
    }

    /// With a copy of one of the examples.
    pub fn with_example(name: &str) -> Self {
        let site = Self::new();
        let folder = in_repository("examples").join(name);
        for file in folder.read_dir().unwrap().flatten() {
            std::fs::copy(file.path(), site.path("").join(file.file_name())).unwrap();
        }
        site
    }

    pub fn cluster(pathlets: &str, options: &str) -> Self {
        let site = Self::with_scenario(pathlets);
        site.ok(&format!("cluster up --dir lab --scenario net {options}"));
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, line: &str) -> Command {
        self.command_of(&binary(), line)
    }

    /// The same with another build of `cxp`.
    pub fn command_of(&self, program: &Path, line: &str) -> Command {
        let mut command = Command::new(program);
        command.args(line.split_whitespace()).current_dir(&self.folder);
        command.env("CXP_PROFILE", OPERATOR).envs(self.environment.iter().copied());
        command
    }

    /// Starts a command in the background, with its output among the cluster's logs.
    pub fn spawn(&self, log: &str, mut command: Command) -> Daemon {
        std::fs::create_dir_all(self.path("lab/logs")).unwrap();
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.path(&format!("lab/logs/{log}.log")));
        Daemon(command.stderr(log.unwrap()).spawn().unwrap())
    }

    /// A plain channel to one controller, as the holder of a profile.
    pub fn channel(&self, profile: &str, node: &Value) -> Channel {
        cxp_proto::connect(
            text(&node["address"]),
            &Credentials::load(&self.path(profile)).unwrap().0,
        )
        .unwrap()
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Runs a script that must succeed, with `cxp` on its path, in namespaces of its own. All that it has
    /// started ends with it.
    #[track_caller]
    pub fn run_isolated(&self, script: &str) {
        std::os::unix::fs::symlink(binary(), self.path("cxp")).unwrap();
        let start = "PATH=$PWD:$PATH:/usr/sbin; mount -t tmpfs tmpfs /run; ip link set lo up";
        let mut command = Command::new("unshare");
        command.args(["-Urnmp", "--kill-child", "--mount-proc", "bash", "-euxo", "pipefail", "-c"]);
        let output =
            command.arg(format!("{start}\n{script}")).current_dir(&self.folder).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// The JSON result of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> Value {
        let output = self.run(&format!("--json {line}"));
        assert!(output.status.success(), "cxp {line}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// The message of a command that must end with this status.
    #[track_caller]
    pub fn fails(&self, status: i32, line: &str) -> String {
        let output = self.run(line);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "cxp {line}: {message}");
        message.trim_end().into()
    }

    /// Books a path, waits until it is active, and returns its id.
    #[track_caller]
    pub fn book(&self, options: &str) -> String {
        let id = text(&self.ok(&format!("path request {options}"))["id"]).to_owned();
        self.wait_for(&id, "active");
        id
    }

    #[track_caller]
    pub fn wait_for(&self, id: &str, state: &str) -> Value {
        let reached =
            || Some(self.ok(&format!("path show {id}"))).filter(|shown| shown["state"] == state);
        eventually(&format!("the reservation is {state}"), reached)
    }

    #[track_caller]
    pub fn assert_pings(&self, id: &str) -> f64 {
        let ping = self.ok(&format!("path ping {id}"));
        assert_eq!((&ping["sent"], &ping["received"]), (&5.into(), &5.into()));
        ping["min_ms"].as_f64().unwrap()
    }

    pub fn rules(&self, ixp: &str) -> Vec<Value> {
        self.ok(&format!("exchange rules {ixp}")).as_array().unwrap().clone()
    }

    pub fn controllers(&self) -> Vec<Value> {
        self.ok("cluster status --dir lab")["controllers"].as_array().unwrap().clone()
    }

    pub fn controller(&self, leader: bool) -> Value {
        let running = |node: &Value| node["leader"] == leader && !node["pid"].is_null();
        eventually("there is such a controller", || self.controllers().into_iter().find(running))
    }

    pub fn anchor(&self, ixp: &str) -> Value {
        let status = self.ok("cluster status --dir lab");
        status["anchors"]
            .as_array()
            .unwrap()
            .iter()
            .find(|anchor| anchor["ixp"] == ixp)
            .unwrap()
            .clone()
    }

    /// Signals one of the processes that `cluster status` lists.
    pub fn signal(&self, process: &Value, signal: Signal) {
        let pid = Pid::from_raw(process["pid"].as_i64().unwrap() as i32).unwrap();
        kill_process(pid, signal).unwrap();
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.run("cluster down --dir lab");
        self.run("lab down");
        if std::thread::panicking() {
            for log in self.path("lab/logs").read_dir().into_iter().flatten().flatten() {
                eprintln!(
                    "--- {:?}\n{}",
                    log.file_name(),
                    std::fs::read_to_string(log.path()).unwrap_or_default()
                );
            }
        }
    }
}
