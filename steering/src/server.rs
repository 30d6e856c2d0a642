//! DNS on UDP and TCP, on plain threads.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crate::Zone;

const MAX_CONNECTIONS: usize = 256;
/// For each whole query and its answer, so that a slow sender cannot keep a connection.
const PATIENCE: Duration = Duration::from_secs(10);

/// With port 0, any port that is free for both.
fn bind(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let both = || {
        let tcp = TcpListener::bind(address)?;
        Ok((UdpSocket::bind(tcp.local_addr()?)?, tcp))
    };
    (0..20).take_while(|_| address.port() == 0).find_map(|_| both().ok()).map_or_else(both, Ok)
}

/// Answers until the process ends. Returns where.
pub fn serve(zone: Arc<Zone>, address: SocketAddr, threads: usize) -> io::Result<SocketAddr> {
    let (udp, tcp) = bind(address)?;
    for _ in 0..threads {
        let zone = zone.clone();
        let socket = udp.try_clone()?;
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            loop {
                if let Ok((length, sender)) = socket.recv_from(&mut buffer)
                    && let Some(reply) = zone.answer(&buffer[..length], sender.ip(), true)
                {
                    _ = socket.send_to(&reply, sender);
                }
            }
        });
    }
    thread::spawn(move || {
        let open = Arc::new(());
        for stream in tcp.incoming().flatten() {
            if Arc::strong_count(&open) > MAX_CONNECTIONS {
                continue;
            }
            let zone = zone.clone();
            let counted = open.clone();
            _ = thread::Builder::new().spawn(move || (converse(&zone, stream), drop(counted)));
        }
    });
    udp.local_addr()
}

fn converse(zone: &Zone, mut stream: TcpStream) -> io::Result<()> {
    let sender = stream.peer_addr()?.ip();
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true)?;
    loop {
        let deadline = Instant::now() + PATIENCE;
        let length = read_by(&mut stream, 2, deadline)?;
        let query =
            read_by(&mut stream, u16::from_be_bytes([length[0], length[1]]).into(), deadline)?;
        let Some(reply) = zone.answer(&query, sender, false) else { return Ok(()) };
        stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
    }
}

fn read_by(stream: &mut TcpStream, length: usize, deadline: Instant) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let mut filled = 0;
    while filled < length {
        // Once no time is left, this is an error.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match stream.read(&mut bytes[filled..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => filled += more,
        }
    }
    Ok(bytes)
}
