//! The source's end of the data link: a snapshot of the slots, the writes since, and the last ones under the pause.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use slotwise_cluster::moves::{Cue, Progress, Terms};
use slotwise_persistence::aof::Commands;
use slotwise_protocol::resp::encode_request;
use slotwise_store::Snapshot;
use tracing::warn;

use super::tail::Tail;
use super::wire::Wire;
use super::{CHECKPOINT, END, LIBRARIES, libraries, pieces};
use crate::net;
use crate::persistence::image;
use crate::replication::spool::{Appetite, PIECE, Spool};
use crate::server::Server;

/// The slots are paused once the target catches up this fast, or has had this many rounds to.
const QUICK_ROUND: Duration = Duration::from_millis(50);
const MAX_ROUNDS: usize = 10;
const MAX_ANSWER: usize = 4096;
const REPORT_PERIOD: Duration = Duration::from_millis(250);

pub fn export(server: &'static Server, terms: Terms, host: String, port: u16) {
    super::spawn(server, "slot-export", terms.id, move || {
        let dialled = server.control.block_on(net::dial(server, &host, port, net::Purpose::MovingKeys));
        let stream = dialled.with_context(|| format!("The target cannot be reached at {host}:{port}"))?.stream;
        let wire = Wire::new(server, terms.id, stream, server.control.clone());
        let outbox = Spool::new(&server.persistence.volume, Appetite::Modest);
        let (piece, answers, reported_at) = (Vec::new(), Vec::new(), Instant::now());
        Exporter { wire, tail: None, outbox, piece, sent: 0, answers, reported_at }.run(&terms)
    });
}

struct Exporter {
    wire: Wire,
    tail: Option<Tail>,
    outbox: Spool,
    /// What has left the outbox, and how much of it is sent.
    piece: Vec<u8>,
    sent: usize,
    answers: Vec<u8>,
    reported_at: Instant,
}

impl Exporter {
    fn run(&mut self, terms: &Terms) -> Result<()> {
        let server = self.wire.server;
        self.log_in()?;
        let first_libraries = libraries::current(server);
        let sends_libraries = self.offer(terms)?;
        if sends_libraries {
            self.write_all(&libraries::encode(&first_libraries))?;
        }
        self.send_snapshot(terms)?;
        for _ in 0..MAX_ROUNDS {
            let began = Instant::now();
            self.send_tail()?;
            self.ask(&[CHECKPOINT])?;
            if began.elapsed() < QUICK_ROUND {
                break;
            }
        }
        self.wire.report(Progress::CaughtUp)?;
        while self.attend()? != Cue::Finish {
            self.wire.await_other_cue(Cue::Wait);
        }
        // The cue shows a moment before commands are routed by its view, and some of them may still be running.
        self.wire.report(Progress::Alive(0))?;
        server.quiesce();
        self.send_tail()?;
        self.tail = None;
        // Changes of libraries wait for the pause, so these are final.
        let last_libraries = libraries::current(server);
        if sends_libraries && last_libraries != first_libraries {
            self.write_all(&libraries::encode(&last_libraries))?;
        } else if !sends_libraries && !last_libraries.is_empty() {
            warn!("Node {} is too old to take the function libraries along with the slots", terms.target);
        }
        self.ask(&[END])?;
        self.wire.report(Progress::Sent)?;
        // The link stays open until the outcome is known, since the target takes its closing for a failure.
        while self.wire.cue().is_some() {
            self.wire.await_other_cue(Cue::Wait);
        }
        Ok(())
    }

    /// Has the target begin the import, and says whether it takes function libraries.
    fn offer(&mut self, terms: &Terms) -> Result<bool> {
        let terms = terms.to_string();
        match self.exchange(&["CLUSTER", "IMPORTSLOTS", &terms, LIBRARIES])?.as_str() {
            "+OK" => Ok(true),
            // Version 0.1.0 has no such option.
            answer if answer.starts_with("-ERR wrong number of arguments") => {
                self.ask(&["CLUSTER", "IMPORTSLOTS", &terms]).map(|()| false)
            }
            answer => refusal(answer).map(|()| false),
        }
    }

    fn log_in(&mut self) -> Result<()> {
        let config = &self.wire.server.live().config;
        let Some(password) = &config.masterauth else { return Ok(()) };
        let user = config.masteruser.as_ref().map(String::as_bytes);
        let words = [&b"AUTH"[..]].into_iter().chain(user).chain([password.as_bytes()]);
        let answer = self.exchange(&Vec::from_iter(words))?;
        // Of a server that does not know the command, the error would repeat the password.
        let code = answer.split(' ').next().unwrap_or_default();
        ensure!(answer == "+OK", "The target refuses masteruser and masterauth with {code}");
        Ok(())
    }

    fn send_snapshot(&mut self, terms: &Terms) -> Result<()> {
        let server = self.wire.server;
        let mut access = server.store.access();
        let snapshot = Snapshot::start(&server.store, &mut access, |slot| terms.slots.contains(slot))?;
        self.tail = Some(Tail::start(server, terms.slots.clone()));
        drop(access);
        let (options, id) = (image::write_options(server), terms.id);
        let is_wanted = || super::cluster_of(server).routes.view().transit().cues.contains_key(&id);
        let mut pace = image::pacer(&server.live().config, is_wanted);
        let is_paced = server.live().config.rdb_key_save_delay != 0;
        let mut out = Commands::new(self);
        for batch in snapshot {
            batch.iter().filter(|_| is_paced).try_for_each(|_| pace())?;
            pieces::write(&mut out, &batch, &options)?;
            out.flush()?;
        }
        Ok(())
    }

    /// Sends the writes that are in the log now. Later ones wait for the next round.
    fn send_tail(&mut self) -> Result<()> {
        self.drain(false)?;
        let Some(writes) = self.tail.as_mut().map(Tail::take) else { return Ok(()) };
        let mut piece = Vec::new();
        loop {
            writes.pop(&mut piece)?;
            if piece.is_empty() {
                return Ok(());
            }
            self.put(&piece, false)?;
        }
    }

    /// Sends what is in the outbox. If it `yields`, it stops while writers wait for the snapshot to go on.
    fn drain(&mut self, yields: bool) -> Result<()> {
        loop {
            self.attend()?;
            if self.sent == self.piece.len() {
                self.outbox.pop(&mut self.piece)?;
                self.sent = 0;
            }
            if !self.piece.is_empty() {
                self.sent += self.wire.write(&self.piece[self.sent..])?;
            } else if self.wire.flush()? {
                return Ok(());
            }
            if yields && self.wire.server.store.delays_writers() {
                return Ok(());
            }
        }
    }

    /// What cannot wait for the link: taking writes from the log, and noticing the end.
    fn attend(&mut self) -> Result<Cue> {
        let cue = self.wire.check()?;
        self.tail.as_mut().map(Tail::collect).transpose()?;
        if self.reported_at.elapsed() > REPORT_PERIOD {
            self.reported_at = Instant::now();
            self.wire.show_life(self.tail.as_ref().map_or(0, |tail| tail.backlog));
        }
        Ok(cue)
    }

    fn ask(&mut self, words: &[&str]) -> Result<()> {
        let answer = self.exchange(words)?;
        if answer == "+OK" { Ok(()) } else { refusal(&answer) }
    }

    fn exchange(&mut self, words: &[impl AsRef<[u8]>]) -> Result<String> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.outbox.push(&request)?;
        self.drain(false)?;
        loop {
            if let Some(answer) = self.take_answer()? {
                return Ok(answer);
            }
            self.attend()?;
            self.answers.reserve(MAX_ANSWER);
            self.wire.read(&mut self.answers)?;
        }
    }

    fn take_answer(&mut self) -> Result<Option<String>> {
        let end = self.answers.iter().position(|&byte| byte == b'\n');
        ensure!(end.unwrap_or(self.answers.len()) < MAX_ANSWER, "The target's answer is too long");
        Ok(end.map(|end| String::from_utf8_lossy(self.answers.drain(..=end).as_slice()).trim_end().into()))
    }

    /// Queues a piece of the stream. The target speaks meanwhile only to refuse.
    fn put(&mut self, piece: &[u8], yields: bool) -> Result<()> {
        self.answers.reserve(MAX_ANSWER);
        self.wire.peek(&mut self.answers)?;
        self.take_answer()?.map(|answer| refusal(&answer)).transpose()?;
        // With no disk to spill to, the snapshot goes at the link's pace.
        if self.outbox.push(piece).is_err() {
            self.drain(false)?;
            self.outbox.push(piece)?;
        }
        self.drain(yields)
    }
}

fn refusal(answer: &str) -> Result<()> {
    bail!("The target refuses: {}", answer.trim_start_matches('-').trim_start_matches("ERR "))
}

impl Write for Exporter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        self.put(piece, true).map(|()| piece.len()).map_err(|cause| io::Error::other(format!("{cause:#}")))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
