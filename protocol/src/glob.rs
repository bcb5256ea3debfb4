//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// As in Redis, a pattern that needs more runs of stars than this matches nothing.
const MAX_STAR_RUNS: usize = 1000;

/// Whether the pattern matches the whole text. It takes at most pattern × text steps, and no stack.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    // Only the latest star ever needs to take more text: what an earlier one could take, it can take too.
    let (mut latest_star, mut star_runs) = (None, 0);
    while let [byte, text_tail @ ..] = text {
        if let [b'*', pattern_tail @ ..] = pattern {
            if pattern_tail.is_empty() {
                return true;
            }
            star_runs += usize::from(pattern_tail[0] != b'*');
            if star_runs > MAX_STAR_RUNS {
                return false;
            }
            pattern = pattern_tail;
            latest_star = Some((pattern, text_tail));
        } else if let Some(pattern_tail) = match_one(pattern, fold(*byte), fold) {
            (pattern, text) = (pattern_tail, text_tail);
        } else if let Some((after_star, retry)) = latest_star {
            (pattern, text) = (after_star, retry);
            latest_star = retry.get(1..).map(|later| (after_star, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first element matches the byte.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', tail @ ..] => return Some(tail),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, tail @ ..] | [literal, tail @ ..] => return (fold(*literal) == byte).then_some(tail),
    };
    let mut found = false;
    loop {
        let (a, b, tail) = match class {
            [] => return (found != negated).then_some(class),
            [b']', tail @ ..] => return (found != negated).then_some(tail),
            [b'\\', literal, tail @ ..] => (*literal, *literal, tail),
            [a, b'-', b, tail @ ..] => (*a, *b, tail),
            [literal, tail @ ..] => (*literal, *literal, tail),
        };
        found |= (fold(a.min(b))..=fold(a.max(b))).contains(&byte);
        class = tail;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("*ab", "aab", true),
            ("a*b*c", "abxbxc", true),
            ("a*b", "abc", false),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("[z-a]", "m", true),
            (r"\*", "*", true),
            (r"\*", "a", false),
            (r"[\]]", "]", true),
            ("[ab", "b", true),
            ("a", "A", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert!(matches_ignoring_case(b"MAX[a-m]*", b"maxMemory"));
    }

    #[test]
    fn many_stars_do_not_explode() {
        assert!(!matches(("a*".repeat(500) + "b").as_bytes(), &[b'a'; 1000]));
        assert!(matches("*?".repeat(1000).as_bytes(), &[b'a'; 2000]));
        assert!(!matches("*?".repeat(1001).as_bytes(), &[b'a'; 2000]));
    }
}
