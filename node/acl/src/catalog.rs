//! The commands that rules can name.

/// In the order of ACL CAT.
pub const CATEGORIES: [&str; 21] = [
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
];

#[derive(Clone, Debug)]
pub struct Command {
    /// In lower case, and for a subcommand as `config|get`.
    pub name: String,
    pub categories: Vec<&'static str>,
}

/// Every command and subcommand. A command's id is its position.
#[derive(Clone, Debug)]
pub struct Catalog(pub Vec<Command>);

/// Whether `name` is `parent` or one of its subcommands.
pub(crate) fn is_within(name: &[u8], parent: &[u8]) -> bool {
    name.strip_prefix(parent).is_some_and(|rest| matches!(rest, [] | [b'|', ..]))
}

impl Catalog {
    fn ids(&self, wanted: impl Fn(&Command) -> bool) -> Vec<usize> {
        (0..self.0.len()).filter(|id| wanted(&self.0[*id])).collect()
    }

    /// The ids of a command and its subcommands.
    pub(crate) fn family(&self, name: &[u8]) -> Vec<usize> {
        self.ids(|command| is_within(command.name.as_bytes(), name))
    }

    /// The ids of a category's commands, or `None` where there is no such category.
    pub fn category(&self, name: &[u8]) -> Option<Vec<usize>> {
        let category = CATEGORIES.iter().find(|known| known.as_bytes().eq_ignore_ascii_case(name))?;
        Some(self.ids(|command| command.categories.contains(category)))
    }
}
