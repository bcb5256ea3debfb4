//! Keeping passwords out of the slow log and `MONITOR`.

use slotwise_commands::Args;
use slotwise_commands::args::Keyword;
use slotwise_config::{Flags, Setting};

use crate::table::Row;

const MASK: &[u8] = b"(redacted)";

/// The request, with a mask in place of each word that may be a secret.
pub fn redacted<'a>(row: &Row, args: &Args<'a>) -> Vec<&'a [u8]> {
    let mut words = args.to_vec();
    match row.spec.name {
        "auth" => words[1..].fill(MASK),
        "acl|setuser" | "acl|getuser" | "acl|deluser" => words[2..].fill(MASK),
        "hello" => mask_options(&mut words, 1, 2),
        "migrate" => mask_options(&mut words, 6, 1),
        "config|set" => {
            // A name that is not known may be a slip for one whose value is secret.
            let is_secret = |name| Setting::find(name).is_none_or(|setting| setting.flags.contains(Flags::SECRET));
            let pairs = words[2..].as_chunks_mut().0.iter_mut();
            pairs.filter(|[name, _]| is_secret(name)).for_each(|[_, value]| *value = MASK);
        }
        _ => {}
    }
    words
}

/// Masks what follows `AUTH`, which takes this many words, and `AUTH2`.
fn mask_options(words: &mut [&[u8]], first: usize, after_auth: usize) {
    let mut left: usize = 0;
    for word in words.iter_mut().skip(first) {
        let starts = match Keyword::of(word).as_str() {
            "auth" => after_auth,
            "auth2" => 2,
            _ => 0,
        };
        if left > 0 {
            *word = MASK;
        }
        left = left.saturating_sub(1).max(starts);
    }
}
