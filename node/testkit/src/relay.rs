//! A link between two nodes that can be slow, stall, break, or rename a command.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

const UNLIMITED: usize = usize::MAX;

pub struct Relay {
    pub port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    /// How many more bytes may go from the primary to the follower.
    allowance: AtomicUsize,
    /// A command's name, and what the follower gets in its place.
    renaming: Mutex<Option<(&'static str, &'static str)>>,
    is_refusing: AtomicBool,
    is_closed: AtomicBool,
    sockets: Mutex<Vec<TcpStream>>,
}

impl Relay {
    pub fn to(primary: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let shared = Arc::new(Shared {
            allowance: UNLIMITED.into(),
            renaming: Mutex::default(),
            is_refusing: false.into(),
            is_closed: false.into(),
            sockets: Mutex::default(),
        });
        let relay = Self { port, shared: shared.clone() };
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.is_closed.load(SeqCst)) {
                if shared.is_refusing.load(SeqCst) {
                    continue;
                }
                let Ok(far) = TcpStream::connect(("127.0.0.1", primary)) else { continue };
                let copy = |socket: &TcpStream| socket.try_clone().unwrap();
                shared.sockets.lock().unwrap().extend([copy(&near), copy(&far)]);
                carry(copy(&near), copy(&far), None);
                carry(far, near, Some(shared.clone()));
            }
        });
        relay
    }

    /// Lets this many more bytes through to the follower, and then stalls.
    pub fn allow(&self, bytes: usize) {
        self.shared.allowance.store(bytes, SeqCst);
    }

    pub fn open(&self) {
        self.allow(UNLIMITED);
    }

    /// The follower may not have read what was let through yet.
    pub fn is_stalled(&self) -> bool {
        self.shared.allowance.load(SeqCst) == 0
    }

    /// Closes each new connection at once. Those that it has go on.
    pub fn refuse_connections(&self) {
        self.shared.is_refusing.store(true, SeqCst);
    }

    pub fn accept_connections(&self) {
        self.shared.is_refusing.store(false, SeqCst);
    }

    /// Gives a command another name on its way to the follower. A name that two reads share is missed, so the link
    /// should be idle otherwise.
    pub fn rename(&self, name: &'static str, new_name: &'static str) {
        assert_eq!(name.len(), new_name.len(), "both ends must count the same offsets");
        *self.shared.renaming.lock().unwrap() = Some((name, new_name));
    }

    /// Breaks the connections that it has now.
    pub fn cut(&self) {
        self.shared.sockets.lock().unwrap().drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        _ = TcpStream::connect(("127.0.0.1", self.port));
        self.cut();
        self.open();
    }
}

impl Shared {
    fn apply_renaming(&self, bytes: &mut [u8]) {
        let Some((name, new_name)) = *self.renaming.lock().unwrap() else { return };
        for at in 0..bytes.len() {
            if bytes[at..].starts_with(name.as_bytes()) {
                bytes[at..at + name.len()].copy_from_slice(new_name.as_bytes());
            }
        }
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, limit: Option<Arc<Shared>>) {
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        'open: while let Ok(count @ 1..) = from.read(&mut buffer) {
            if let Some(shared) = &limit {
                shared.apply_renaming(&mut buffer[..count]);
            }
            let mut rest = &buffer[..count];
            while !rest.is_empty() {
                let spend = |left: usize| Some(left.saturating_sub(rest.len()));
                let left =
                    limit.as_ref().map_or(UNLIMITED, |it| it.allowance.fetch_update(SeqCst, SeqCst, spend).unwrap());
                if left == 0 {
                    thread::sleep(Duration::from_millis(1));
                } else if to.write_all(rest.split_off(..left.min(rest.len())).unwrap()).is_err() {
                    break 'open;
                }
            }
        }
        _ = [from, to].map(|socket| socket.shutdown(Shutdown::Both));
    });
}
