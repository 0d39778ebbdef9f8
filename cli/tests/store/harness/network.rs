//! Ports that are free, and a relay that breaks a connection.

use super::*;

/// A free port, kept from `strew dev` in the way that it keeps its own.
pub struct Port {
    pub address: std::net::SocketAddr,
    _claim: std::net::UdpSocket,
}

impl Port {
    pub fn claim() -> Self {
        let claim = |address| {
            Some(Self {
                _claim: std::net::UdpSocket::bind(address).ok()?,
                address: std::net::TcpListener::bind(address).ok().map(|_| address)?,
            })
        };
        std::iter::repeat_with(|| {
            std::net::SocketAddr::from(([127, 0, 0, 1], fastrand::u16(10_000..32_000)))
        })
        .find_map(claim)
        .unwrap()
    }
}

/// A way to a handler that breaks for good after so many bytes, which interrupts a transfer at a known place.
pub struct Relay {
    pub url: String,
    passed: Arc<AtomicU64>,
}

impl Relay {
    /// It runs on threads of its own, since a test blocks its runtime while a command runs.
    pub fn start(handler_url: &str, limit: u64) -> Self {
        let target = handler_url.trim_start_matches("http://").to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let passed = Arc::new(AtomicU64::new(0));
        let count = passed.clone();
        let pass_on = move |mut from: TcpStream, mut to: TcpStream, count: Arc<AtomicU64>| {
            let mut buffer = vec![0; 64 << 10];
            while let Ok(len @ 1..) = from.read(&mut buffer) {
                let total = count.fetch_add(len as u64, SeqCst) + len as u64;
                if total > limit || to.write_all(&buffer[..len]).is_err() {
                    break;
                }
            }
            let _may_be_closed = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(&target).unwrap();
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let [from, to] = [from, to].map(|it| it.try_clone().unwrap());
                    let count = count.clone();
                    std::thread::spawn(move || pass_on(from, to, count));
                }
            }
        });
        Self { url, passed }
    }

    /// In both directions.
    pub fn passed(&self) -> u64 {
        self.passed.load(SeqCst)
    }
}
