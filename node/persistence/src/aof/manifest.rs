//! The list of an AOF's parts: one line for each, such as `file appendonly.aof.1.base.rdb seq 1 type b`.

use slotwise_protocol::words;

use super::error::Cause;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub number: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, Cause> {
        let mut manifest = Self::default();
        for (index, line) in text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).enumerate() {
            if !line.is_empty() && !line.starts_with(b"#") {
                manifest.add(line).map_err(|fault| Cause::Manifest { line: index + 1, fault })?;
            }
        }
        if manifest.is_empty() { Err(Cause::Manifest { line: 1, fault: "it lists no file" }) } else { Ok(manifest) }
    }

    pub fn is_empty(&self) -> bool {
        self.base.is_none() && self.increments.is_empty()
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = words::split(line).ok_or("a quote is not closed")?;
        let (pairs, []) = words.as_chunks() else { return Err("a name has no value") };
        let field = |name: &str| {
            let [_, value] = pairs.iter().find(|[other, _]| other.eq_ignore_ascii_case(name.as_bytes()))?;
            str::from_utf8(value).ok()
        };
        let name = field("file").ok_or("it names no file")?;
        if matches!(name, "" | "." | "..") || name.contains(['/', '\\']) {
            return Err("the file must be a name, not a path");
        }
        let number = field("seq").and_then(|number| number.parse::<u32>().ok()).ok_or("seq is not a number")?;
        let part = Part { name: name.into(), number: number.into() };
        match field("type") {
            _ if self.parts().any(|other| other.name == name) => return Err("the file is listed twice"),
            Some("b") if self.base.is_some() => return Err("there is a base already"),
            Some("b") => self.base = Some(part),
            Some("i") if self.increments.last().is_some_and(|last| last.number >= part.number) => {
                return Err("the increments are out of order");
            }
            Some("i") => self.increments.push(part),
            // History: a part that a rewrite has replaced.
            Some("h") => {}
            _ => return Err("the type must be b, i or h"),
        }
        Ok(())
    }

    /// The parts in the order in which they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> + use<'_> {
        self.base.iter().chain(&self.increments)
    }

    pub fn text(&self) -> String {
        let line = |Part { name, number }: &Part, kind| {
            let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            let name = if is_plain { name.clone() } else { words::quote(name.as_bytes()) };
            format!("file {name} seq {number} type {kind}\n")
        };
        self.base.iter().map(|part| line(part, 'b')).chain(self.increments.iter().map(|part| line(part, 'i'))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_comments_and_newer_fields_are_passed_over() {
        let text = "# note\r\nfile old seq 1 type h\nseq 2 type b file \"a b\"\r\nfile i seq 7 type i startoffset 90\n";
        let manifest = Manifest::parse(text.as_bytes()).unwrap();
        assert_eq!(manifest.text(), "file \"a b\" seq 2 type b\nfile i seq 7 type i\n");
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (text, error) in [
            ("", "line 1: it lists no file"),
            ("file ../a seq 1 type b", "line 1: the file must be a name, not a path"),
            ("file a seq 1 type b\nfile b seq 2 type b", "line 2: there is a base already"),
            ("file a seq 2 type i\nfile b seq 2 type i", "line 2: the increments are out of order"),
            ("file a seq 1 type i\nfile a seq 2 type i", "line 2: the file is listed twice"),
            ("file a seq 1 type", "line 1: a name has no value"),
            ("file a seq x type i", "line 1: seq is not a number"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()).unwrap_err().to_string(), error);
        }
    }
}
