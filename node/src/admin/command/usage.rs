//! From a row's `usage` to the tree of arguments that `COMMAND DOCS` gives.
//!
//! `[ ]` is optional, `< >` only groups, and `x [x ...]` repeats. Inside brackets `|` parts whole alternatives, and
//! outside them single words. A word with no lower-case letter is sent as it stands.

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Shape {
    #[default]
    Value,
    /// Nothing but its token.
    Token,
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Argument {
    pub name: String,
    pub shape: Shape,
    /// The fixed word that leads it.
    pub token: Option<&'static str>,
    pub optional: bool,
    pub multiple: bool,
    /// The token is repeated too.
    pub multiple_token: bool,
}

const ELLIPSIS: &str = "...";
const MARKS: [char; 5] = ['[', ']', '<', '>', '|'];

pub fn parse(usage: &'static str) -> Vec<Argument> {
    let pieces = usage.split_ascii_whitespace().flat_map(|word| word.split_inclusive(MARKS));
    let words = pieces.flat_map(|piece| <[_; 2]>::from(piece.split_at(piece.trim_end_matches(MARKS).len())));
    let mut words = words.filter(|word| !word.is_empty()).peekable();
    attach_tokens(sequence(&mut words, true))
}

type Words<I> = std::iter::Peekable<I>;

/// Reads up to the end of the alternative.
fn sequence(words: &mut Words<impl Iterator<Item = &'static str>>, outermost: bool) -> Vec<Argument> {
    let mut items = Vec::new();
    while let Some(word) = words.next_if(|word| !["]", ">", "|"].contains(word)) {
        let mut choices = vec![vec![Argument::of(word)]];
        if word == "[" || word == "<" {
            choices = vec![sequence(words, false)];
            while words.next() == Some("|") {
                choices.push(sequence(words, false));
            }
        }
        while outermost && words.next_if_eq(&"|").is_some() {
            choices.extend(words.next().map(|word| vec![Argument::of(word)]));
        }
        match &choices[..] {
            [only] if word != ELLIPSIS && only.last().is_some_and(|last| last.token == Some(ELLIPSIS)) => {
                repeat(&mut items, &only[..only.len() - 1]);
            }
            _ => items.push(one_of(choices).optional_if(word == "[")),
        }
    }
    items
}

/// Takes in `[repeated ...]`.
fn repeat(items: &mut Vec<Argument>, repeated: &[Argument]) {
    let is_required = items.ends_with(repeated);
    if is_required {
        items.truncate(items.len() - repeated.len());
    }
    let unit = block(repeated.to_vec()).optional_if(!is_required);
    items.push(Argument { multiple: true, multiple_token: unit.token.is_some(), ..unit });
}

fn one_of(choices: Vec<Vec<Argument>>) -> Argument {
    gather(choices.into_iter().map(block).collect(), Shape::OneOf)
}

/// A leading token belongs to the whole block.
fn block(mut items: Vec<Argument>) -> Argument {
    let token = (items.len() > 1 && items[0].is_bare_token()).then(|| items.remove(0));
    let rest = attach_tokens(items);
    match (token, &rest[..]) {
        (None, _) => gather(rest, Shape::Block),
        (Some(token), [only]) if only.takes_token() => Argument { token: token.token, ..only.clone() },
        (Some(token), _) => Argument { shape: Shape::Block(rest), ..token },
    }
}

fn gather(mut parts: Vec<Argument>, shape: fn(Vec<Argument>) -> Shape) -> Argument {
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let name = parts.iter().map(|part| part.name.as_str()).collect::<Vec<_>>().join("-");
    Argument { name, shape: shape(parts), ..Argument::default() }
}

/// Makes each token the lead of the value after it.
fn attach_tokens(items: Vec<Argument>) -> Vec<Argument> {
    let mut joined: Vec<Argument> = Vec::new();
    for item in items {
        let lead = joined.pop_if(|last| last.is_bare_token() && item.takes_token());
        joined.push(Argument { token: lead.map_or(item.token, |lead| lead.token), ..item });
    }
    joined
}

impl Argument {
    fn of(word: &'static str) -> Self {
        let is_token = !word.contains(|letter: char| letter.is_ascii_lowercase());
        let shape = if is_token { Shape::Token } else { Shape::Value };
        Self { name: word.to_ascii_lowercase(), shape, token: is_token.then_some(word), ..Self::default() }
    }

    fn optional_if(self, optional: bool) -> Self {
        Self { optional: self.optional || optional, ..self }
    }

    fn is_bare_token(&self) -> bool {
        self.shape == Shape::Token && !self.optional
    }

    fn takes_token(&self) -> bool {
        self.token.is_none() && !self.optional
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `?` is optional, `+` multiple, and `++` multiple with its token.
    fn outline(arguments: &[Argument], between: &str) -> String {
        let one = |argument: &Argument| {
            let body = match &argument.shape {
                Shape::Value => argument.name.clone(),
                Shape::Token => String::new(),
                Shape::OneOf(parts) => format!("({})", outline(parts, "|")),
                Shape::Block(parts) => format!("({})", outline(parts, " ")),
            };
            let pluses = "+".repeat(usize::from(argument.multiple) + usize::from(argument.multiple_token));
            format!("{}{body}{pluses}{}", argument.token.unwrap_or(""), if argument.optional { "?" } else { "" })
        };
        arguments.iter().map(one).collect::<Vec<_>>().join(between)
    }

    #[test]
    fn each_form_of_usage_becomes_a_tree() {
        for (usage, expected) in [
            ("", ""),
            ("key [NX|XX] [EX seconds|KEEPTTL]", "key (NX|XX)? (EXseconds|KEEPTTL)?"),
            ("key field value [field value ...]", "key (field value)+"),
            ("[key [key ...]] [argument ...]", "key+? argument+?"),
            ("[GET pattern [GET pattern ...]] [LIMIT offset count]", "GETpattern++? LIMIT(offset count)?"),
            ("LEFT|RIGHT LEFT|RIGHT STREAMS key [key ...]", "(LEFT|RIGHT) (LEFT|RIGHT) STREAMSkey+"),
            ("[<MAXLEN|MINID> [=|~] threshold] [FULL [COUNT n]]", "((MAXLEN|MINID) (=|~)? threshold)? FULL(COUNTn?)?"),
            ("[OVERFLOW <WRAP|SAT>] [count [WITHSCORES]]", "OVERFLOW(WRAP|SAT)? (count WITHSCORES?)?"),
        ] {
            assert_eq!(outline(&parse(usage), " "), expected);
        }
    }
}
