//! Splitting a part of an AOF into commands and annotations, and telling a torn tail from damage.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use slotwise_protocol::resp::{Limits, RequestParser, growth_step};
use slotwise_store::SharedString;

use super::error::Cause;

const READ_SIZE: u64 = 256 * 1024;
/// An argument of this size is moved to memory of its own, which the store can keep.
const LEAST_SHARED: usize = 1 << 20;
const MAX_ANNOTATION: usize = 64 * 1024;
/// A primary may allow longer arguments than we do, so only the length of the file limits them.
const LIMITS: Limits = Limits::Bulk(usize::MAX / 4);
/// This many whole commands inside an unfinished one mean that its length is wrong.
const COMMANDS_THAT_PROVE_DAMAGE: usize = 2;

pub enum Record<'a> {
    Command {
        args: Vec<&'a [u8]>,
        /// The large ones among `args`.
        shared: &'a [SharedString],
        length: usize,
    },
    Annotation(&'a [u8]),
    /// The file ends inside a record, as when a crash cuts a write short.
    Torn,
    End,
}

pub struct Scanner<'a> {
    source: Box<dyn BufRead + 'a>,
    buffer: Vec<u8>,
    /// Where the next record starts, in the buffer and in the file.
    start: usize,
    offset: u64,
    parser: RequestParser,
    shared: Vec<SharedString>,
}

/// The length of the record at the start of `bytes`, once it is whole.
fn measure(parser: &mut RequestParser, bytes: &mut [u8]) -> Result<Option<usize>, String> {
    match bytes.first() {
        None => Ok(None),
        Some(b'*') => match parser.parse(bytes, LIMITS).map_err(|error| error.to_string())? {
            Some(_) if parser.args().is_empty() => Err("a command is empty".into()),
            length => Ok(length),
        },
        Some(b'#') => match memchr::memchr(b'\n', bytes) {
            None if bytes.len() > MAX_ANNOTATION => Err("an annotation does not end".into()),
            end => Ok(end.map(|end| end + 1)),
        },
        Some(other) => Err(format!("a command starts with '{}'", other.escape_ascii())),
    }
}

impl<'a> Scanner<'a> {
    pub fn new(source: impl BufRead + 'a, offset: u64) -> Self {
        let (buffer, parser, shared) = Default::default();
        Self { source: Box::new(source), buffer, start: 0, offset, parser, shared }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn next(&mut self) -> Result<Record<'_>, Cause> {
        self.shared.clear();
        let length = loop {
            match measure(&mut self.parser, &mut self.buffer[self.start..]) {
                Ok(Some(length)) => break length,
                Ok(None) if self.fill()? => {}
                Ok(None) if self.buffer.is_empty() => return Ok(Record::End),
                Ok(None) if !self.tail_holds_commands() => return Ok(Record::Torn),
                Ok(None) => return Err(self.damaged("a length reaches past the commands that follow".into())),
                Err(_) if self.is_torn_and_padded()? => return Ok(Record::Torn),
                Err(fault) => return Err(self.damaged(fault)),
            }
        };
        self.offset += length as u64;
        if length >= LEAST_SHARED && self.buffer[self.start] == b'*' {
            return Ok(self.large_command(length));
        }
        let record = &self.buffer[self.start..][..length];
        self.start += length;
        Ok(match record[0] {
            b'#' => Record::Annotation(record),
            _ => {
                let args = self.parser.args().iter().map(|arg| &record[arg.clone()]).collect();
                Record::Command { args, shared: &[], length }
            }
        })
    }

    fn large_command(&mut self, length: usize) -> Record<'_> {
        let (start, places) = (self.start, self.parser.args().to_vec());
        for place in places.iter().rev().filter(|place| place.len() >= LEAST_SHARED) {
            let argument = self.move_out(start + place.start..start + place.end);
            self.shared.insert(0, argument.into());
        }
        let (mut large, mut removed, mut args) = (self.shared.iter(), 0, Vec::with_capacity(places.len()));
        for place in places {
            match (place.len() >= LEAST_SHARED).then(|| large.next()).flatten() {
                Some(string) => {
                    args.push(string.as_ref());
                    removed += place.len();
                }
                None => args.push(&self.buffer[start + place.start - removed..][..place.len()]),
            }
        }
        self.start += length - removed;
        Record::Command { args, shared: &self.shared, length }
    }

    /// Takes bytes out of the buffer. The buffer shrinks as they are copied, so that they are never resident twice.
    fn move_out(&mut self, range: Range<usize>) -> Vec<u8> {
        let (rest, mut moved) = (self.buffer.split_off(range.end), vec![0; range.len()]);
        while self.buffer.len() > range.start {
            let (from, to) = (range.start.max(self.buffer.len().saturating_sub(LEAST_SHARED)), self.buffer.len());
            moved[from - range.start..to - range.start].copy_from_slice(&self.buffer[from..]);
            self.buffer.truncate(from);
            self.buffer.shrink_to_fit();
        }
        self.buffer.extend_from_slice(&rest);
        moved
    }

    fn damaged(&self, fault: String) -> Cause {
        Cause::Damaged { offset: self.offset, fault }
    }

    fn fill(&mut self) -> io::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let (length, read_size) = (self.buffer.len(), READ_SIZE as usize);
        self.buffer.shrink_to(2 * (length + read_size));
        if self.buffer.capacity() - length <= read_size {
            self.buffer.reserve_exact(growth_step(length).max(2 * read_size));
        }
        Ok((&mut self.source).take(READ_SIZE).read_to_end(&mut self.buffer)? > 0)
    }

    /// Whether the unfinished record ends in a run of whole ones. Cutting it would then lose good commands.
    fn tail_holds_commands(&mut self) -> bool {
        let mut at = 0;
        while let Some(found) = memchr::memmem::find(&self.buffer[at..], b"\r\n*") {
            at += found + 2;
            let (mut parser, mut commands) = (RequestParser::default(), 0);
            while let Ok(Some(length)) = measure(&mut parser, &mut self.buffer[at..]) {
                commands += usize::from(self.buffer[at] == b'*');
                at += length;
            }
            if at == self.buffer.len() {
                return commands >= COMMANDS_THAT_PROVE_DAMAGE;
            }
        }
        false
    }

    /// After a power cut, some file systems show zeros where the last writes should be.
    fn is_torn_and_padded(&mut self) -> io::Result<bool> {
        let tail = &mut self.buffer[self.start..];
        let written = tail.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        if measure(&mut RequestParser::default(), &mut tail[..written]) != Ok(None) {
            return Ok(false);
        }
        Ok((&mut self.source).bytes().find(|byte| !matches!(byte, Ok(0))).transpose()?.is_none())
    }
}
