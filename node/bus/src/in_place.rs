//! Saving nodes.conf on a volume that has not one free block, and no reserve.
//!
//! A file takes whole blocks, so a small one can grow a little for nothing. The new text is first added to its end, as
//! a journal with a checksum, and synced. Only then is it written over the old text, and the journal is cut off. After
//! a crash, a whole journal counts, and otherwise the old text, which has not been touched yet.
//!
//! The old and the new text must fit into the file's blocks together, which usually means 2 kB each. Other programs
//! cannot read the file between such a crash and the next save.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sha2::{Digest, Sha256};

/// A journal is one or more zeros, the text, and the text's SHA-256.
const CHECKSUM_LENGTH: usize = 32;

/// The text that a file with this content holds.
pub fn current(content: &[u8]) -> &[u8] {
    let Some(first_zero) = content.iter().position(|&byte| byte == 0) else { return content };
    if let Some((rest, checksum)) = content.split_last_chunk::<CHECKSUM_LENGTH>()
        && let Some(last_zero) = rest.iter().rposition(|&byte| byte == 0)
        && Sha256::digest(&rest[last_zero + 1..])[..] == checksum[..]
    {
        return &rest[last_zero + 1..];
    }
    // Zeros anywhere but after a whole text are damage, which the parser is to see.
    let old = &content[..first_zero];
    let last_line = old.strip_suffix(b"\n").and_then(|lines| lines.rsplit(|&byte| byte == b'\n').next());
    if last_line.is_some_and(|line| line.starts_with(b"vars ")) { old } else { content }
}

pub fn overwrite(path: &Path, text: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let content = fs::read(path)?;
    let old = current(&content);
    if old.len() != content.len() {
        // The journal of an earlier attempt may be the only whole text, and may not have been synced.
        file.sync_data()?;
        settle(&file, old)?;
    }
    if let Err(error) = file.write_all_at(&journal(old.len(), text), old.len() as u64) {
        _ = file.set_len(old.len() as u64);
        return Err(error);
    }
    file.sync_data()?;
    settle(&file, text)
}

/// It has enough zeros that the new text, once it is in place, does not reach its own copy.
fn journal(old_length: usize, text: &[u8]) -> Vec<u8> {
    [&vec![0; text.len().saturating_sub(old_length) + 1], text, &Sha256::digest(text)[..]].concat()
}

fn settle(file: &File, text: &[u8]) -> io::Result<()> {
    file.write_all_at(text, 0)?;
    file.sync_data()?;
    file.set_len(text.len() as u64)?;
    file.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHORT: &[u8] = b"a node\nvars currentEpoch 1\n";
    const LONG: &[u8] = b"another node\na node\nvars currentEpoch 2\n";

    #[test]
    fn a_crash_after_any_byte_leaves_the_old_text_or_the_new() {
        for (old, new) in [(SHORT, LONG), (LONG, SHORT)] {
            let mut content = [old, &journal(old.len(), new)].concat();
            for length in old.len()..content.len() {
                assert_eq!(current(&content[..length]), old);
            }
            for (place, &byte) in new.iter().enumerate() {
                content[place] = byte;
                assert_eq!(current(&content), new);
            }
        }
    }

    #[test]
    fn a_file_that_a_crash_has_left_is_overwritten() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, [b"torn", &SHORT[4..], &journal(SHORT.len(), LONG)].concat()).unwrap();
        overwrite(file.path(), SHORT).unwrap();
        assert_eq!(fs::read(&file).unwrap(), SHORT);
    }

    #[test]
    fn other_zeros_are_not_hidden() {
        for content in [&[0; 100][..], b"a node\n\0\0\0"] {
            assert_eq!(current(content), content);
        }
    }
}
