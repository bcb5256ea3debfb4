//! Templates of requests.
//!
//! A word in lower case is drawn from the `Vocabulary`, and any other stands for itself. `(a|b)` is one of them and
//! `[a|b]` one or none. `{a|b}` is a few, `!{a}` is now and then hundreds, `&{a}` is a few after their number, and
//! `^{a}` is as many as in the repeat before.

use super::request::Request;
use super::vocabulary::Vocabulary;

#[derive(Debug)]
enum Part {
    Word(&'static str),
    Group(&'static str, Choices),
}

type Choices = Vec<Vec<Part>>;

#[derive(Debug)]
pub struct Template {
    choices: Choices,
    /// The words in upper case, which are the likeliest to confuse a parser when out of place.
    pub keywords: Vec<&'static str>,
}

impl Template {
    pub fn parse(line: &'static str) -> Self {
        let keywords = tokens(line).filter(|token| token.starts_with(|c: char| c.is_ascii_uppercase())).collect();
        Self { choices: parse_choices(&mut tokens(line)), keywords }
    }

    pub fn expand(&self, vocabulary: &mut Vocabulary) -> Request {
        let mut expansion = Expansion { vocabulary, words: Vec::new(), last_count: 1 };
        expansion.choose(&self.choices);
        Request(expansion.words)
    }
}

fn tokens(mut rest: &'static str) -> impl Iterator<Item = &'static str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let length = match rest.chars().next()? {
            '!' | '&' | '^' => 2,
            _ => rest.find(|c| " ()[]{}|".contains(c)).unwrap_or(rest.len()).max(1),
        };
        let token;
        (token, rest) = rest.split_at(length);
        Some(token)
    })
}

fn parse_choices(tokens: &mut impl Iterator<Item = &'static str>) -> Choices {
    let (mut choices, mut parts) = (Vec::new(), Vec::new());
    while let Some(token) = tokens.next() {
        match token {
            ")" | "]" | "}" => break,
            "|" => choices.push(std::mem::take(&mut parts)),
            _ if token.ends_with(['(', '[', '{']) => parts.push(Part::Group(token, parse_choices(tokens))),
            _ => parts.push(Part::Word(token)),
        }
    }
    choices.push(parts);
    choices
}

struct Expansion<'v> {
    vocabulary: &'v mut Vocabulary,
    words: Vec<Vec<u8>>,
    last_count: usize,
}

impl Expansion<'_> {
    fn choose(&mut self, choices: &Choices) {
        for part in &choices[self.vocabulary.rng.usize(..choices.len())] {
            match part {
                Part::Word(kind) if kind.starts_with(char::is_lowercase) => self.words.push(self.vocabulary.draw(kind)),
                Part::Word(word) => self.words.push(word.as_bytes().to_vec()),
                Part::Group(opener, choices) => (0..self.count(opener)).for_each(|_| self.choose(choices)),
            }
        }
    }

    fn count(&mut self, opener: &str) -> usize {
        let (rng, most) = (&mut self.vocabulary.rng, self.vocabulary.names);
        self.last_count = match opener {
            "(" => return 1,
            "[" => return rng.usize(..2),
            "^{" => return self.last_count,
            "!{" if rng.u8(..4) == 0 => rng.usize(1..=most / 2),
            _ => rng.usize(1..=4),
        };
        if opener == "&{" {
            self.words.push(self.last_count.to_string().into_bytes());
        }
        self.last_count
    }
}
