//! Stands in for VLAN devices in a kernel that has none. Without root, nothing else there can add or
//! remove a tag, so these frames pass through the agent, and stop while it is down.
//!
//! Each VLAN is a TAP device. So is each port's *trunk*, which has the same frames with their tags.
//! The kernel finishes checksums and segmentation before it hands a frame to a TAP device.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::RwLock;
use tappers::{Interface, Tap};
use tokio::net::unix::pipe::Receiver;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::devices::vlan_name;
use crate::vlan;

pub(super) const MTU: u32 = 9400;
const FRAME_BYTES: usize = MTU as usize + 32;

type Device = Arc<Tap>;

pub(super) fn trunk_name(port: u32) -> String {
    format!("cxp{port}.tags")
}

struct Trunk {
    device: Device,
    vlans: Arc<RwLock<HashMap<u16, Device>>>,
    /// By VLAN, and with zero the trunk's own.
    readers: HashMap<u16, JoinHandle<()>>,
}

pub(super) struct Tagger {
    runtime: Runtime,
    /// By the index of the port's device.
    trunks: HashMap<u32, Trunk>,
}

impl Tagger {
    pub fn start() -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("tagger").enable_io().build()?;
        // Each device is an open file.
        let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        files.current = files.maximum;
        _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, files);
        Ok(Self { runtime, trunks: HashMap::new() })
    }

    pub fn ports(&self) -> impl Iterator<Item = u32> {
        self.trunks.keys().copied()
    }

    /// Makes the devices, which are still down.
    pub fn add(&mut self, port: u32, id: u16) -> io::Result<()> {
        self.remove(port, id);
        let _context = self.runtime.enter();
        let (device, frames) = open(&vlan_name(port, id))?;
        let trunk = match self.trunks.remove(&port) {
            Some(trunk) => trunk,
            None => Trunk::open(port)?,
        };
        let trunk = self.trunks.entry(port).or_insert(trunk);
        let way_out = trunk.device.clone();
        let tag = move |frame: &[u8]| {
            _ = vlan::tag(frame, id).map(|tagged| way_out.send(&tagged));
        };
        trunk.readers.insert(id, tokio::spawn(read(frames, tag)));
        trunk.vlans.write().insert(id, device);
        Ok(())
    }

    /// Its device is gone when this returns, and so is a trunk with no other VLAN.
    pub fn remove(&mut self, port: u32, id: u16) {
        let Some(trunk) = self.trunks.get_mut(&port) else { return };
        trunk.vlans.write().remove(&id);
        let mut readers = Vec::from_iter(trunk.readers.remove(&id));
        if trunk.vlans.read().is_empty() {
            readers.extend(
                self.trunks.remove(&port).into_iter().flat_map(|it| it.readers.into_values()),
            );
        }
        for reader in readers {
            reader.abort();
            _ = self.runtime.block_on(reader);
        }
    }

    pub fn vlans(&self, port: u32) -> Vec<u16> {
        self.trunks
            .get(&port)
            .map(|it| it.vlans.read().keys().copied().collect())
            .unwrap_or_default()
    }
}

impl Trunk {
    fn open(port: u32) -> io::Result<Self> {
        let (device, frames) = open(&trunk_name(port))?;
        let vlans = Arc::<RwLock<HashMap<u16, Device>>>::default();
        let ways_in = vlans.clone();
        let untag = move |frame: &[u8]| {
            if let Some((id, frame)) = vlan::untag(frame)
                && let Some(device) = ways_in.read().get(&id)
            {
                _ = device.send(&frame);
            }
        };
        let readers = [(0, tokio::spawn(read(frames, untag)))].into();
        Ok(Self { device, vlans, readers })
    }
}

/// Also returns its reading side.
fn open(name: &str) -> io::Result<(Device, Receiver)> {
    let mut tap = Tap::new_named(Interface::new(name)?)?;
    tap.set_nonblocking(true)?;
    let frames = Receiver::from_owned_fd_unchecked(tap.as_fd().try_clone_to_owned()?)?;
    Ok((Arc::new(tap), frames))
}

/// Ends if the device is deleted. Busy devices take turns, and each has a queue of its own in the kernel.
async fn read(frames: Receiver, take: impl Fn(&[u8])) {
    let mut frame = vec![0; FRAME_BYTES];
    while frames.readable().await.is_ok() {
        match frames.try_read(&mut frame) {
            Ok(length) => take(&frame[..length.min(FRAME_BYTES)]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => return,
        }
        tokio::task::coop::consume_budget().await;
    }
}
