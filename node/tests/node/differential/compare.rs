//! When two replies agree. They must be equal, but for what the command leaves open.

use slotwise_protocol::number::parse_double;
use slotwise_protocol::resp::Frame;

use super::request::Request;
use super::vocabulary::{FIRST_DEADLINE, LEAST_TTL, TTL_STEP};

/// The entries of `XINFO` that show the clock or a server's internals.
const UNSTABLE: [&str; 6] = ["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

pub fn agree(request: &Request, ours: &Frame, theirs: &Frame) -> bool {
    let by = |view: &dyn Fn(Frame) -> Frame| view(ours.clone()) == view(theirs.clone());
    match request.name().as_str() {
        _ if ours == theirs => true,
        _ if let (Frame::Error(ours), Frame::Error(theirs)) = (ours, theirs) => errors_agree(ours, theirs),
        "keys" | "hkeys" | "hvals" | "smembers" | "sinter" | "sunion" | "sdiff" => by(&|reply| sorted(reply, 1)),
        "geosearch" if request.has("BYPOLYGON") && !request.has("ASC") && !request.has("DESC") => {
            by(&|reply| sorted(reply, 1))
        }
        "hgetall" => by(&|reply| sorted(reply, 2)),
        "randomkey" | "srandmember" | "hrandfield" | "zrandmember" | "dump" => by(&shape),
        "object|encoding" | "object|refcount" | "object|idletime" => by(&shape),
        // A set has no order of its own to keep.
        "sort" | "sort_ro" if request.has_open_ties() || keeps_order(request) => by(&length),
        "scan" | "sscan" | "hscan" | "zscan" => pages_agree(request, ours, theirs),
        "ttl" | "httl" | "expiretime" | "hexpiretime" => times_agree(ours, theirs, 1),
        "pttl" | "hpttl" | "pexpiretime" | "hpexpiretime" => times_agree(ours, theirs, 1000),
        "xinfo|stream" | "xinfo|consumers" | "xpending" => by(&without_clock),
        name => name.trim_start_matches('b').starts_with('z') && scores_agree(ours, theirs),
    }
}

/// A double that takes all its digits has several spellings, and Valkey's is not always the shortest. Whether it keeps
/// the sign of zero depends on the encoding.
pub fn scores_agree(ours: &Frame, theirs: &Frame) -> bool {
    let is_open = |a: &[u8], b: &[u8]| b.len() > 16 || a == b"-0" || b == b"-0";
    let same = |a: &[u8], b: &[u8]| is_open(a, b) && parse_double(a).is_some_and(|a| parse_double(b) == Some(a));
    match (ours, theirs) {
        _ if ours == theirs => true,
        (Frame::Bulk(a), Frame::Bulk(b)) => same(a, b),
        (Frame::Double(a), Frame::Double(b)) => same(a.as_bytes(), b.as_bytes()),
        (Frame::Array(a), Frame::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| scores_agree(a, b)),
        _ => false,
    }
}

/// Each server cuts a long or binary word short in its own way when an error repeats it.
fn errors_agree(ours: &str, theirs: &str) -> bool {
    let start =
        |text: &str| text.find(char::REPLACEMENT_CHARACTER).or(text.find("vvvv")).map(|at| text[..at].to_owned());
    start(ours).is_some() && start(ours) == start(theirs)
}

fn keeps_order(request: &Request) -> bool {
    request.0.windows(2).any(|pair| pair[0] == b"BY" && !pair[1].contains(&b'*'))
}

pub fn items(frame: &Frame) -> &[Frame] {
    match frame {
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => items,
        _ => &[],
    }
}

/// Sorts an aggregate whose items are `width` elements each.
pub fn sorted(mut frame: Frame, width: usize) -> Frame {
    match &mut frame {
        Frame::Array(items) | Frame::Set(items) => {
            let mut chunks: Vec<_> = items.chunks(width).collect();
            chunks.sort();
            *items = chunks.concat();
        }
        Frame::Map(pairs) => pairs.sort(),
        _ => {}
    }
    frame
}

/// Keeps the types and the lengths of aggregates.
fn shape(frame: Frame) -> Frame {
    match frame {
        Frame::Array(items) => Frame::Array(items.into_iter().map(shape).collect()),
        Frame::Bulk(_) => Frame::Bulk(Vec::new()),
        Frame::Double(_) => Frame::Double(String::new()),
        Frame::Integer(_) => Frame::Integer(0),
        other => other,
    }
}

fn length(frame: Frame) -> Frame {
    if let Frame::Array(items) = frame { Frame::Array(vec![Frame::Null; items.len()]) } else { frame }
}

/// Cursors are each server's own, so only whole walks can be compared.
fn pages_agree(request: &Request, ours: &Frame, theirs: &Frame) -> bool {
    let ([our_cursor, ours], [their_cursor, theirs]) = (items(ours), items(theirs)) else { return false };
    let name = request.name();
    let is_start = request.word(if name == "scan" { 1 } else { 2 }) == b"0";
    let is_whole = is_start && [our_cursor, their_cursor] == [&Frame::Bulk(b"0".to_vec()); 2];
    let has_pairs = ["hscan", "zscan"].contains(&&*name) && !request.has("NOVALUES") && !request.has("NOSCORES");
    let width = if has_pairs { 2 } else { 1 };
    let page = |page: &Frame| if name == "zscan" { shortest_numbers(page) } else { page.clone() };
    !is_whole || sorted(page(ours), width) == sorted(page(theirs), width)
}

/// Valkey's `ZSCAN` alone writes 17 digits, for the same values.
fn shortest_numbers(page: &Frame) -> Frame {
    let number = |item: &Frame| if let Frame::Bulk(text) = item { parse_double(text) } else { None };
    Frame::Array(items(page).iter().map(|it| number(it).map_or(it.clone(), |n| Frame::Double(n.to_string()))).collect())
}

/// But for the absolute deadlines that requests give, times come from each server's own reading of the clock.
fn times_agree(ours: &Frame, theirs: &Frame, scale: i64) -> bool {
    match (ours, theirs) {
        (&Frame::Integer(a), &Frame::Integer(b)) => {
            let is_exact = a < LEAST_TTL / 2 || (a / scale).abs_diff(FIRST_DEADLINE) < 10;
            a == b || !is_exact && a.abs_diff(b) < (TTL_STEP / 10 * scale) as u64
        }
        (Frame::Array(a), Frame::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| times_agree(a, b, scale))
        }
        _ => false,
    }
}

/// Blanks the unstable entries of a report on a stream, and the times of pending entries.
pub fn without_clock(frame: Frame) -> Frame {
    let value = |name: &Frame, value| match name {
        Frame::Bulk(name) if UNSTABLE.iter().any(|unstable| unstable.as_bytes() == name) => shape(value),
        _ => without_clock(value),
    };
    match frame {
        Frame::Map(pairs) => Frame::Map(pairs.into_iter().map(|(k, v)| (k.clone(), value(&k, v))).collect()),
        Frame::Array(mut items) => {
            if let [Frame::Bulk(_), Frame::Integer(time), Frame::Integer(_)]
            | [Frame::Bulk(_), Frame::Bulk(_), Frame::Integer(time), Frame::Integer(_)] = &mut items[..]
            {
                *time = 0;
            }
            let names = [Frame::Null].into_iter().chain(items.clone());
            Frame::Array(names.zip(items).map(|(name, item)| value(&name, item)).collect())
        }
        other => other,
    }
}
