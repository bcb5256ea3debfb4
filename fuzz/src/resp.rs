//! Requests, replies, quoted words and numbers.

use slotwise_protocol::resp::{Frame, Framer, Limits, RequestError, RequestParser};
use slotwise_protocol::{number, words};

pub fn seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$10\r\n0123456789\r\n*1\r\n$4\r\nPING\r\n",
        "set \"a\\x41\\n b\" 'c\\'d' -1.5e3 9223372036854775807\r\n\r\n",
        "%2\r\n+a\r\n*3\r\n:-1\r\n$2\r\nab\r\n~1\r\n_\r\n=5\r\ntxt:a\r\n>3\r\n,1.5\r\n#t\r\n(12\r\n",
    ])
}

/// The requests in the input, as it arrives in pieces of this size.
fn requests(input: &[u8], piece: usize, limits: Limits) -> Result<Vec<Vec<Vec<u8>>>, RequestError> {
    let (mut parser, mut buffer, mut found) = (RequestParser::default(), Vec::new(), Vec::new());
    for piece in input.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(length) = parser.parse(&mut buffer, limits)? {
            found.push(parser.args().iter().map(|arg| buffer[arg.clone()].to_vec()).collect());
            buffer.drain(..length);
        }
    }
    Ok(found)
}

pub fn check(input: &[u8]) -> bool {
    let piece = 1 + input.len() % 7;
    let [requests, _] = [Limits::Bulk(512 << 20), Limits::Unauthenticated].map(|limits| {
        let whole = requests(input, usize::MAX, limits);
        assert_eq!(whole, requests(input, piece, limits));
        whole
    });
    if let (Ok((_, decoded)), Ok(measured)) = (Frame::decode(input), Framer::default().measure(input)) {
        assert!(measured <= decoded && decoded <= input.len());
    }
    for word in words::split(input).unwrap_or_default() {
        assert_eq!(words::split(words::quote(&word).as_bytes()), Some(vec![word.clone()]));
        if let Some(integer) = number::parse_integer(&word) {
            assert_eq!(integer.to_string().as_bytes(), word);
        }
        if let Some(double) = number::parse_double(&word) {
            assert_eq!(number::parse_double(number::format_double(double).as_bytes()), Some(double));
        }
    }
    requests.is_ok() || Frame::decode(input).is_ok()
}
