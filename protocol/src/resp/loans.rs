//! The parts of a reply that are sent from where they are, and the sending itself.
//!
//! A large value is not copied into the buffer. The buffer gets its header, and a *loan* marks the place where the
//! value belongs. A client that asks for one value a thousand times, and reads nothing, then costs a thousand pointers.

use std::fmt;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

use super::{Reply, put_header};

/// A loan of elements is encoded in pieces of about this size.
const PIECE: usize = 64 * 1024;

pub(super) struct Loan {
    /// Its place in the buffer. At least one byte of its reply comes before, so it never counts as the last reply's.
    pub at: usize,
    source: Source,
    /// How many bytes before and after its place make one whole frame with it.
    frame: Option<(usize, usize)>,
}

enum Source {
    Bytes(Bytes),
    /// `add_next` encodes some elements of a collection, and says whether more are left. `weight` estimates their
    /// bytes.
    Elements {
        weight: usize,
        add_next: Box<dyn FnMut(&mut Reply) -> bool + Send + Sync>,
    },
}

impl Loan {
    pub fn weight(&self) -> usize {
        match &self.source {
            Source::Bytes(bytes) => bytes.len(),
            Source::Elements { weight, .. } => *weight,
        }
    }
}

impl fmt::Debug for Loan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes at {}", self.weight(), self.at)
    }
}

impl Reply {
    /// Whoever allows loans must send the reply with [`next_pieces`](Self::next_pieces), and not read its buffer.
    pub fn allow_loans(&mut self, allows: bool) {
        self.takes_loans = allows;
    }

    /// Adds a bulk string, as a loan if that is allowed.
    pub fn lend(&mut self, bytes: Bytes) {
        if !self.takes_loans || bytes.is_empty() {
            return self.bulk(bytes);
        }
        let start = self.bytes.len();
        put_header(&mut self.bytes, b'$', bytes.len());
        self.add_loan(Source::Bytes(bytes), Some((self.bytes.len() - start, 2)));
        self.raw(b"\r\n");
    }

    /// Adds bytes that are RESP already, as a loan if that is allowed.
    pub fn lend_raw(&mut self, mut encoded: Bytes) {
        if !self.takes_loans || encoded.len() < 2 {
            return self.raw(&encoded);
        }
        self.bytes.push(encoded.get_u8());
        self.add_loan(Source::Bytes(encoded), None);
    }

    /// Adds an aggregate whose elements are encoded only as they are sent, if that is allowed. `add_next` adds a few of
    /// them, and says whether more are left. `weight` is about how many bytes they all take.
    pub fn lend_elements(
        &mut self,
        add_header: impl FnOnce(&mut Self),
        weight: usize,
        mut add_next: impl FnMut(&mut Self) -> bool + Send + Sync + 'static,
    ) {
        let start = self.bytes.len();
        add_header(self);
        if self.takes_loans {
            let source = Source::Elements { weight: weight.max(1), add_next: Box::new(add_next) };
            self.add_loan(source, Some((self.bytes.len() - start, 0)));
        } else {
            while add_next(self) {}
        }
    }

    fn add_loan(&mut self, source: Source, frame: Option<(usize, usize)>) {
        let loan = Loan { at: self.bytes.len(), source, frame };
        self.lent += loan.weight();
        self.loans.push_back(loan);
    }

    /// Adds all that another buffer holds, none of which is sent yet.
    pub fn append(&mut self, other: Self) {
        let shift = self.bytes.len();
        self.lent += other.lent;
        self.loans.extend(other.loans.into_iter().map(|loan| Loan { at: loan.at + shift, frame: None, ..loan }));
        if self.bytes.is_empty() {
            self.bytes = other.bytes;
        } else {
            self.raw(&other.bytes);
        }
    }

    /// Ends the loans after `start`, so that the buffer can be read from there. It is for replies that will not be
    /// sent: the value of a reply becomes a null, and only what came by `append` or `lend_raw` is copied in.
    pub fn end_loans_after(&mut self, start: usize) {
        while let Some(loan) = self.loans.pop_back_if(|loan| loan.at > start) {
            self.lent -= loan.weight();
            match (loan.frame, loan.source) {
                (Some((before, after)), _) => drop(self.bytes.splice(loan.at - before..loan.at + after, *b"$-1\r\n")),
                (None, Source::Bytes(bytes)) => drop(self.bytes.splice(loan.at..loan.at, bytes)),
                (None, Source::Elements { .. }) => unreachable!("only a command's own reply lends elements"),
            }
        }
    }

    /// The bytes that wait to be sent, loans included.
    #[inline]
    pub fn unsent(&self) -> usize {
        self.bytes.len() - self.sent + self.lent
    }

    /// What is to be sent next, if there is no loan among it.
    #[inline]
    pub fn unsent_without_loans(&self) -> Option<&[u8]> {
        self.loans.is_empty().then(|| &self.bytes[self.sent..])
    }

    /// Fills `pieces` with what is to be sent next, and says how many it has filled.
    pub fn next_pieces<'r>(&'r mut self, pieces: &mut [IoSlice<'r>]) -> usize {
        self.encode_elements();
        let (mut from, mut count) = (self.sent, 0);
        for loan in &self.loans {
            let (Source::Bytes(bytes), [before, lent, ..]) = (&loan.source, &mut pieces[count..]) else {
                return count + fill_first(&mut pieces[count..], &self.bytes[from..loan.at]);
            };
            *before = IoSlice::new(&self.bytes[from..loan.at]);
            *lent = IoSlice::new(bytes);
            from = loan.at;
            count += 2;
        }
        count + fill_first(&mut pieces[count..], &self.bytes[from..])
    }

    /// If the first loan is one of elements, puts the next piece of them before it.
    fn encode_elements(&mut self) {
        let Some(Loan { at, source: Source::Elements { weight, add_next }, .. }) = self.loans.front_mut() else {
            return;
        };
        let (at, mut piece, mut has_more) = (*at, Self::new(self.protocol), true);
        while has_more && piece.len() < PIECE {
            has_more = add_next(&mut piece);
        }
        self.lent -= *weight;
        if has_more {
            *weight = weight.saturating_sub(piece.len()).max(1);
            self.lent += *weight;
        } else {
            self.loans.pop_front();
        }
        if !piece.is_empty() {
            self.lent += piece.len();
            self.loans.push_front(Loan { at, source: Source::Bytes(piece.bytes.into()), frame: None });
        }
    }

    /// Notes that this many of the next bytes are sent.
    #[inline]
    pub fn advance(&mut self, mut count: usize) {
        while let Some(Loan { at, source: Source::Bytes(bytes), .. }) = self.loans.front_mut()
            && count > *at - self.sent
        {
            count -= *at - self.sent;
            self.sent = *at;
            let taken = count.min(bytes.len());
            bytes.advance(taken);
            self.lent -= taken;
            count -= taken;
            if bytes.is_empty() {
                self.loans.pop_front();
            }
        }
        self.sent += count;
    }

    /// Drops what is sent from the buffer. Moving only the smaller half keeps a slow reader's output from being copied
    /// again and again.
    #[inline]
    pub fn drop_sent(&mut self) {
        if self.sent * 2 >= self.bytes.len() {
            let sent = std::mem::take(&mut self.sent);
            self.bytes.drain(..sent);
            self.loans.iter_mut().for_each(|loan| loan.at -= sent);
        }
    }
}

fn fill_first<'r>(pieces: &mut [IoSlice<'r>], bytes: &'r [u8]) -> usize {
    pieces.first_mut().map(|first| *first = IoSlice::new(bytes)).into_iter().count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(takes_loans: bool) -> Reply {
        let (mut reply, mut numbers) = (Reply::default(), 0..20_000);
        reply.allow_loans(takes_loans);
        reply.lend("dropped".into());
        reply.truncate(0);
        let outer = reply.defer();
        reply.lend("first".into());
        let add_next = move |reply: &mut Reply| numbers.next().map(|number| reply.integer(number)).is_some();
        reply.lend_elements(|reply| reply.array(20_000), 100, add_next);
        reply.finish_array(outer, 2);
        reply.lend_raw("+raw\r\n".into());
        reply.lend_elements(|reply| reply.array(0), 0, |_| false);
        reply
    }

    #[test]
    fn loans_are_sent_in_their_places_however_little_the_socket_takes() {
        for most in [1, 7, 5000, usize::MAX] {
            let (mut reply, mut sent) = (sample(true), Vec::<u8>::new());
            while reply.unsent() > 0 {
                let (mut pieces, before) = ([IoSlice::new(&[]); 3], sent.len());
                let count = reply.next_pieces(&mut pieces);
                sent.extend(pieces[..count].iter().flat_map(|piece| piece.iter()).take(most));
                reply.advance(sent.len() - before);
                reply.drop_sent();
            }
            assert!(sent == sample(false).as_bytes(), "with {most} bytes at a time");
        }
    }

    #[test]
    fn ended_loans_leave_as_many_frames() {
        let mut reply = sample(true);
        reply.end_loans_after(0);
        assert_eq!(reply.as_bytes(), b"*2\r\n$-1\r\n$-1\r\n+raw\r\n$-1\r\n");
        assert_eq!(reply.unsent(), reply.len());
    }
}
