use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use tokio::time::timeout;

use super::*;
use crate::software::{Config, SoftwarePort, SoftwareSwitch, start};
use crate::switch::{Arrival, Driver, ProbePort, Switch};

const PATIENCE: Duration = Duration::from_secs(60);

type Running = Driver<SoftwareSwitch, SoftwarePort>;

fn running() -> (Running, SocketAddr) {
    let config = Config {
        listen: (Ipv4Addr::LOCALHOST, 0).into(),
        advertise: None,
        deliveries: HashMap::new(),
        tunnel_peers: Vec::new(),
        emulate_latency: false,
        impairments: None,
    };
    start(config).unwrap()
}

/// The message of the next probe, or `None` for an overrun.
async fn next(driver: &mut Running) -> Option<Vec<u8>> {
    match timeout(PATIENCE, driver.arrivals.recv()).await.unwrap().unwrap() {
        Arrival::Probe { message, .. } => Some(message),
        Arrival::Overrun => None,
        Arrival::PortsChanged => panic!("it has no ports"),
    }
}

#[tokio::test]
async fn a_looped_probe_arrives_only_if_those_of_its_pathlet_would() {
    let (mut near, near_address) = running();
    let (mut far, far_address) = running();
    let input = incoming(&near_address.to_string());
    let output = Output { label: None, ..onward(0, &far_address.to_string()) };
    far.port.loop_back(Some(&input), b"unheard");
    far.port.loop_back(None, b"own");
    assert_eq!(next(&mut far).await.unwrap(), b"own");

    far.switch.listen_on(vec![input.clone()]);
    far.port.loop_back(Some(&input), b"looped");
    assert_eq!(next(&mut far).await.unwrap(), b"looped");
    near.port.probe(&output, 0, b"across");
    assert_eq!(next(&mut far).await.unwrap(), b"across");

    far.switch.listen_on(vec![]);
    near.port.probe(&output, 0, b"unheard");
    far.port.loop_back(None, b"own");
    assert_eq!(next(&mut far).await.unwrap(), b"own");
}

#[tokio::test]
async fn a_full_receive_queue_is_reported_before_the_next_probe_and_only_then() {
    let (mut driver, address) = running();
    let client = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    {
        let _stalled = driver.switch.datapath.table.lock();
        // Twice what the kernel grants at most.
        for _ in 0..300 {
            client.send_to(&labelled(16, 64, &[0; 60_000]), address).unwrap();
        }
    }
    let mut overruns = 0;
    'draining: loop {
        // The queue may still be full.
        driver.port.loop_back(None, b"after");
        tokio::time::sleep(Duration::from_millis(10)).await;
        while let Ok(arrival) = driver.arrivals.try_recv() {
            match arrival {
                Arrival::Overrun => overruns += 1,
                _ => break 'draining,
            }
        }
    }
    assert!(overruns > 0);
    (0..100).for_each(|_| driver.port.loop_back(None, b"after"));
    for _ in 0..100 {
        assert_eq!(next(&mut driver).await.unwrap(), b"after");
    }
}

#[tokio::test]
async fn packets_over_the_rate_leave_in_order_with_no_more_to_push_them() {
    let (mut driver, address) = running();
    let peer = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    let outputs = vec![onward(116, &peer.local_addr().unwrap().to_string())];
    driver.switch.sync(vec![Rule { outputs, ..circuit(16, rate(1000)) }]).await.unwrap();
    // Nine fit in the bucket, and twelve in the queue.
    for number in 0..20 {
        peer.send_to(&labelled(16, 64, &[number; 1000]), address).unwrap();
    }
    let mut buffer = [0; 1004];
    for number in 0..20 {
        peer.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..], labelled(116, 255, &[number; 1000]));
    }
    assert_eq!(driver.switch.counters().await.unwrap()[&16].bytes, 20_000);
}
