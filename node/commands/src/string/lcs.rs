//! `LCS`: the longest common subsequence of two strings.

use slotwise_protocol::resp::Reply;

use crate::args::Words;
use crate::{Args, Error, Keyspace, Result};

/// Bytes that follow each other in both strings.
struct Run {
    starts: [usize; 2],
    length: usize,
}

pub fn lcs(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let copies = keyspace.sizes(&args[1..3]).into_iter().sum();
    keyspace.ask_for_memory(copies)?;
    let mut string = |key| match keyspace.string(key) {
        Ok(string) => Ok(string.unwrap_or_default().to_vec()),
        Err(_) => Err("ERR The specified keys must contain string values"),
    };
    let (a, b) = (string(args[1])?, string(args[2])?);
    let (mut length_only, mut indexes, mut with_lengths, mut shortest) = (false, false, false, 0);
    let mut words = Words(&args[3..]);
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "len" => length_only = true,
            "idx" => indexes = true,
            "withmatchlen" => with_lengths = true,
            "minmatchlen" => shortest = words.integer()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if length_only && indexes {
        return Err("ERR If you want both the length and indexes, please just use IDX.".into());
    }
    let table = (a.len() + 1).saturating_mul(b.len() + 1).saturating_mul(size_of::<u32>());
    if table > keyspace.settings.max_string {
        return Err("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len".into());
    }
    keyspace.ask_for_memory(table)?;
    let mut runs = runs(&a, &b);
    let length = runs.iter().map(|run| run.length).sum();
    if length_only {
        reply.count(length);
    } else if indexes {
        runs.retain(|run| run.length >= shortest);
        reply.map(2);
        reply.bulk("matches");
        reply.array(runs.len());
        runs.iter().for_each(|run| describe(run, with_lengths, reply));
        reply.bulk("len");
        reply.count(length);
    } else {
        reply.bulk(runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.length]).copied().collect::<Vec<_>>());
    }
    Ok(())
}

fn describe(run: &Run, with_length: bool, reply: &mut Reply) {
    reply.array(2 + usize::from(with_length));
    for start in run.starts {
        reply.array(2);
        reply.count(start);
        reply.count(start + run.length - 1);
    }
    if with_length {
        reply.count(run.length);
    }
}

/// The subsequence, from its end backwards.
fn runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut lengths = vec![0u32; cell(a.len(), b.len()) + 1];
    for (i, j) in (0..a.len()).flat_map(|i| (0..b.len()).map(move |j| (i, j))) {
        let without_one = lengths[cell(i, j + 1)].max(lengths[cell(i + 1, j)]);
        lengths[cell(i + 1, j + 1)] = if a[i] == b[j] { lengths[cell(i, j)] + 1 } else { without_one };
    }
    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let length = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        if length > 0 {
            (i, j) = (i - length, j - length);
            runs.push(Run { starts: [i, j], length });
        } else if lengths[cell(i - 1, j)] > lengths[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
