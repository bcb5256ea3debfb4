//! Lines of quoted words, as in inline commands and `redis.conf`.

use std::fmt::Write;

/// Splits a line at white space. Double quotes allow escapes such as `\n` and `\x41`; single quotes only `\'`.
/// Returns `None` where a quote is left open, or is closed in the middle of a word.
pub fn split(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let bare = rest.iter().position(|byte| byte.is_ascii_whitespace() || matches!(byte, b'"' | b'\''));
        let (word, tail) = rest.split_at(bare.unwrap_or(rest.len()));
        let mut word = word.to_vec();
        rest = match tail {
            [quote @ (b'"' | b'\''), inside @ ..] => unquote(*quote, inside, &mut word)?,
            _ => tail,
        };
        if rest.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
            return None;
        }
        words.push(word);
        rest = rest.trim_ascii_start();
    }
    Some(words)
}

/// Reads up to the closing quote, and returns what follows it.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, tail) = match (quote, rest) {
            (_, []) => return None,
            (_, [byte, tail @ ..]) if *byte == quote => return Some(tail),
            (b'"', [b'\\', b'x', high, low, tail @ ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, tail)
            }
            (b'"', [b'\\', letter, tail @ ..]) => {
                (ESCAPES.iter().find(|(name, _)| name == letter).map_or(*letter, |&(_, byte)| byte), tail)
            }
            (b'\'', [b'\\', b'\'', tail @ ..]) => (b'\'', tail),
            (_, [byte, tail @ ..]) => (*byte, tail),
        };
        word.push(byte);
        rest = tail;
    }
}

const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'b', 8), (b'a', 7), (b'"', b'"'), (b'\\', b'\\')];

/// Writes any bytes as one double-quoted word of printable ASCII, which `split` reads back.
pub fn quote(word: &[u8]) -> String {
    let mut quoted = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|&&(_, escaped)| escaped == byte) {
            Some(&(name, _)) => quoted.extend(['\\', char::from(name)]),
            None if matches!(byte, b' '..=b'~') => quoted.push(char::from(byte)),
            None => write!(quoted, "\\x{byte:02x}").expect("writing to a string cannot fail"),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_and_escape() {
        let words = split(br#"  a "b\x41\n c" 'd\'\n' e"f" "" "#).unwrap();
        assert_eq!(words, [&b"a"[..], b"bA\n c", b"d'\\n", b"ef", b""]);
    }

    #[test]
    fn stray_quotes_are_refused() {
        for line in [r#""a"#, "'a", r#""a"b"#, r#""a\"#] {
            assert_eq!(split(line.as_bytes()), None, "{line}");
        }
    }

    #[test]
    fn every_byte_survives_quoting() {
        let word: Vec<u8> = (0..=255).collect();
        assert_eq!(split(quote(&word).as_bytes()), Some(vec![word]));
    }
}
