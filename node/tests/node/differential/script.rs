//! An endless, seeded sequence of requests.

use super::grammar::Template;
use super::request::Request;
use super::templates::FAMILIES;
use super::vocabulary::Vocabulary;

/// Requests after which the connection is outside any transaction.
pub type Step = Vec<Request>;

type Filter = dyn FnMut(&Step) -> bool;

pub struct Script {
    pub vocabulary: Vocabulary,
    families: Vec<Vec<Template>>,
    /// The family that most requests come from for a while, so that its values grow rich.
    theme: usize,
    /// Which steps may be sent.
    pub fits: Box<Filter>,
}

impl Script {
    pub fn new(seed: u64, names: usize) -> Self {
        let templates = |family: &'static str| family.trim().lines().map(Template::parse).collect();
        Self {
            vocabulary: Vocabulary::new(seed, names),
            families: FAMILIES.map(templates).into(),
            theme: 1,
            fits: Box::new(|_| true),
        }
    }

    pub fn step(&mut self) -> Step {
        loop {
            let step = self.any_step();
            if (self.fits)(&step) {
                return step;
            }
        }
    }

    fn any_step(&mut self) -> Step {
        if self.vocabulary.one_in(120) {
            self.theme = self.vocabulary.rng.usize(..self.families.len());
        }
        if self.vocabulary.one_in(25) {
            return self.transaction();
        }
        match self.request() {
            request if request.may_hang() => vec![Request::of("MULTI"), request, Request::of("EXEC")],
            request if request.may_grow_unseen() => vec![Request::of("UNWATCH"), request],
            request => vec![request],
        }
    }

    fn transaction(&mut self) -> Step {
        let mut step = Vec::new();
        if self.vocabulary.one_in(2) {
            let write = self.plain_request();
            step.push(Request::of("WATCH").with(write.word(1)).with(write.word(2)));
            step.extend(Some(write).filter(|write| !write.may_hang() && !write.may_grow_unseen()));
        }
        step.push(Request::of("MULTI"));
        step.extend((0..self.vocabulary.rng.usize(..5)).map(|_| self.plain_request()));
        step.push(Request::of(if self.vocabulary.one_in(8) { "DISCARD" } else { "EXEC" }));
        step
    }

    /// One that can be sent to both servers as it is, and leaves a transaction open. A `WATCH` in there is only refused,
    /// as in Redis 7.2, where Valkey 9 also fails the transaction.
    fn plain_request(&mut self) -> Request {
        let fits =
            |request: &Request| !request.writes_freely() && !["exec", "discard", "watch"].contains(&&*request.name());
        std::iter::repeat_with(|| self.request()).find(fits).unwrap()
    }

    fn request(&mut self) -> Request {
        let Self { vocabulary, families, theme, .. } = self;
        loop {
            let family = if vocabulary.one_in(4) { vocabulary.rng.usize(..families.len()) } else { *theme };
            let template = vocabulary.rng.choice(&families[family]).unwrap();
            let mut request = template.expand(vocabulary);
            while vocabulary.one_in(7) {
                spoil(&mut request, template, vocabulary);
            }
            let is_held_back = request.name().starts_with("flush") && !vocabulary.one_in(6);
            if !request.is_unfit() && !is_held_back {
                return request;
            }
        }
    }
}

/// Makes one mistake of the kind that a client might.
fn spoil(Request(words): &mut Request, template: &Template, vocabulary: &mut Vocabulary) {
    let keyword = vocabulary.rng.choice(&template.keywords).unwrap().as_bytes().to_vec();
    let (at, other) = (vocabulary.rng.usize(1..=words.len()), vocabulary.rng.usize(1..words.len().max(2)));
    match vocabulary.rng.u8(..8) {
        0 => words.insert(at, vocabulary.draw("junk")),
        1 | 2 => words.insert(at, keyword),
        _ if at == words.len() => words.push(keyword),
        3 => words.truncate(at),
        4 => drop(words.remove(at)),
        5 => words.swap(at, other),
        _ => words[at] = vocabulary.draw("junk"),
    }
}
