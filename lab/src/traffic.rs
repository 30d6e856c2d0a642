//! Real traffic between the lab's hosts, from ping and iperf3.

use std::process::{Child, Stdio};

use anyhow::{Context, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::inside::{command, run};

/// A stream for counting loss has one packet in each millisecond.
pub(super) const METRONOME: &str =
    "--udp --bitrate 1M --length 125 --pacing-timer 250 --window 200K";

pub(super) fn pings(host: &str, address: &str) -> bool {
    run(&format!("ip netns exec {host} ping -c 1 -W 0.5 {address}")).is_ok()
}

/// An iperf3 client on `westN`, sending to `eastN`, or between any two hosts.
pub(super) struct Stream(Child);

impl Drop for Stream {
    fn drop(&mut self) {
        if self.is_running() {
            _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            _ = self.0.wait();
        }
    }
}

impl Stream {
    pub fn start(pair: u8, seconds: u32, options: &str) -> anyhow::Result<Self> {
        Self::between(&format!("west{pair}"), &format!("10.2.0.{pair}"), seconds, options)
    }

    pub fn between(host: &str, server: &str, seconds: u32, options: &str) -> anyhow::Result<Self> {
        let client = format!("iperf3 --json --client {server} --time {seconds} {options}");
        let mut command =
            command(&format!("ip netns exec {host} timeout {} {client}", seconds + 20));
        Ok(Self(command.stdout(Stdio::piped()).spawn()?))
    }

    pub fn metronome(seconds: u32) -> anyhow::Result<Self> {
        Self::start(1, seconds, METRONOME)
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().is_ok_and(|status| status.is_none())
    }

    fn report(mut self) -> anyhow::Result<Value> {
        let mut report: Value =
            serde_json::from_reader(self.0.stdout.take().context("iperf3 has no output")?)?;
        ensure!(report["error"].is_null(), "iperf3: {}", report["error"]);
        Ok(report["end"].take())
    }

    pub fn received_mbps(self) -> anyhow::Result<f64> {
        Ok(self.report()?["sum_received"]["bits_per_second"]
            .as_f64()
            .context("iperf3 gave no rate")?
            / 1e6)
    }

    /// What was sent and never came. iperf3's own count misses any loss at the very end.
    pub fn lost(self) -> anyhow::Result<u64> {
        let report = self.report()?;
        let count =
            |side: &str, key: &str| report[side][key].as_u64().context("iperf3 gave no count");
        let unseen =
            count("sum_sent", "packets")?.saturating_sub(count("sum_received", "packets")?);
        // The last few may still be on their way when the receiver stops counting.
        Ok(count("sum_received", "lost_packets")? + if unseen > 10 { unseen } else { 0 })
    }
}

/// A ping every few milliseconds, for counting loss in both directions and either IP version.
pub(super) struct Pings {
    ping: Child,
    count: u64,
}

impl Drop for Pings {
    fn drop(&mut self) {
        _ = self.ping.kill();
        _ = self.ping.wait();
    }
}

impl Pings {
    pub fn start(host: &str, address: &str, count: u64) -> anyhow::Result<Self> {
        let line = format!("ip netns exec {host} ping -q -W 1 -i 0.002 -c {count} {address}");
        Ok(Self { ping: command(&line).stdout(Stdio::piped()).spawn()?, count })
    }

    pub fn is_running(&mut self) -> bool {
        self.ping.try_wait().is_ok_and(|status| status.is_none())
    }

    /// Waits for the last.
    pub fn lost(mut self) -> anyhow::Result<u64> {
        let report =
            std::io::read_to_string(self.ping.stdout.take().context("ping has no output")?)?;
        let before = report.split_once(" received").context("ping gave no count")?.0;
        let received: u64 = before.rsplit(' ').next().unwrap_or_default().parse()?;
        Ok(self.count.saturating_sub(received))
    }
}
