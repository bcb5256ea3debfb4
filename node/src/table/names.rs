//! Finding a command by its name, whatever the case of its letters.
//!
//! Every request does this, so a name of up to eight bytes is hashed and compared as one number.

const PLACE_BITS: u32 = 11;
/// Several times the number of commands, so that a search nearly always ends at its first place.
const PLACES: usize = 1 << PLACE_BITS;
/// The bit by which a lowercase letter differs from its capital, in each byte.
const CASE_BITS: u64 = u64::from_ne_bytes([0x20; 8]);

#[derive(Debug)]
pub struct Names<T>(Box<[Option<Named<T>>]>);

#[derive(Clone, Debug)]
struct Named<T> {
    /// The [`ends`] of the name in lowercase.
    ends: u64,
    /// Those of [`CASE_BITS`] that belong to letters.
    case_bits: u64,
    name: Box<[u8]>,
    value: T,
}

impl<T: Copy> Names<T> {
    pub fn new<'a>(names: impl IntoIterator<Item = (&'a str, T)>) -> Self {
        let mut places: Box<[_]> = vec![None; PLACES].into();
        for (name, value) in names {
            let lowercase = ends(name.to_ascii_lowercase().as_bytes());
            let case_bits = lowercase ^ ends(name.to_ascii_uppercase().as_bytes());
            let free = probe(lowercase).find(|&place| places[place].is_none());
            let named = Named { ends: lowercase, case_bits, name: name.as_bytes().into(), value };
            places[free.expect("there are more places than commands")] = Some(named);
        }
        Self(places)
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<T> {
        let ends = ends(name);
        for place in probe(ends) {
            let known = self.0[place].as_ref()?;
            let has_same_ends = ends | known.case_bits == known.ends && name.len() == known.name.len();
            if has_same_ends && (name.len() <= size_of::<u64>() || known.name.eq_ignore_ascii_case(name)) {
                return Some(known.value);
            }
        }
        None
    }

    pub fn values(&self) -> impl Iterator<Item = T> {
        self.0.iter().flatten().map(|named| named.value)
    }
}

/// The first and the last four bytes of a name. If it has at most eight, each of its bytes is among them.
#[inline(always)]
fn ends(name: &[u8]) -> u64 {
    match (name.first_chunk(), name.last_chunk(), name) {
        (Some(&first), Some(&last), _) => {
            u64::from(u32::from_le_bytes(first)) << 32 | u64::from(u32::from_le_bytes(last))
        }
        (_, _, &[first, .., last]) => u64::from(first) << 16 | u64::from(name[1]) << 8 | u64::from(last),
        (_, _, &[only]) => u64::from(only),
        (_, _, []) => 0,
    }
}

/// The places in which a name with these ends may be, in the order in which they are filled.
#[inline(always)]
fn probe(ends: u64) -> impl Iterator<Item = usize> {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let first = ((ends | CASE_BITS).wrapping_mul(GOLDEN_RATIO) >> (u64::BITS - PLACE_BITS)) as usize;
    (0..PLACES).map(move |step| (first + step) % PLACES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_in_any_case_and_with_no_other_byte_changed() {
        let known =
            ["x", "ab", "get", "h_1@", "lpush", "sort_ro", "bzpopmin", "zrangebyscore", "MiXed", "aaaa", "aaaaa"];
        let names = Names::new(known.map(|name| (name, name)));
        for name in known {
            for (at, byte) in (0..name.len()).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                let mut asked = name.as_bytes().to_vec();
                asked[at] = byte;
                let expected = known.into_iter().find(|name| name.as_bytes().eq_ignore_ascii_case(&asked));
                assert_eq!(names.get(&asked), expected);
            }
        }
        for unknown in ["", "xx", "abb", "aaaaaa", "zrangexbyscore"] {
            assert_eq!(names.get(unknown.as_bytes()), None);
        }
    }
}
