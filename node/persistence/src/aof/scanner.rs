//! Splitting a part of an AOF into commands and annotations, and telling a torn tail from damage.

use std::io::{self, BufRead, Read};

use slotwise_protocol::resp::{Limits, RequestParser};

use super::error::Cause;

const READ_SIZE: u64 = 256 * 1024;
const MAX_ANNOTATION: usize = 64 * 1024;
/// A primary may allow longer arguments than we do, so only the length of the file limits them.
const LIMITS: Limits = Limits::Bulk(usize::MAX / 4);
/// This many whole commands inside an unfinished one mean that its length is wrong.
const COMMANDS_THAT_PROVE_DAMAGE: usize = 2;

pub enum Record<'a> {
    Command {
        args: Vec<&'a [u8]>,
        length: usize,
    },
    Annotation(&'a [u8]),
    /// The file ends inside a record, as when a crash cuts a write short.
    Torn,
    End,
}

pub struct Scanner<'a> {
    source: &'a mut dyn BufRead,
    buffer: Vec<u8>,
    /// Where the next record starts, in the buffer and in the file.
    start: usize,
    offset: u64,
    parser: RequestParser,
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
    pub fn new(source: &'a mut dyn BufRead, offset: u64) -> Self {
        Self { source, buffer: Vec::new(), start: 0, offset, parser: RequestParser::default() }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn next(&mut self) -> Result<Record<'_>, Cause> {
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
        let record = &self.buffer[self.start..][..length];
        self.start += length;
        self.offset += length as u64;
        Ok(match record[0] {
            b'#' => Record::Annotation(record),
            _ => Record::Command { args: self.parser.args().iter().map(|arg| &record[arg.clone()]).collect(), length },
        })
    }

    fn damaged(&self, fault: String) -> Cause {
        Cause::Damaged { offset: self.offset, fault }
    }

    fn fill(&mut self) -> io::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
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
