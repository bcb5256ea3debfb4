//! One set of permissions: commands, with the keys and channels that they may be used on.

use slotwise_protocol::glob;

use crate::catalog::is_within;
use crate::{Access, Catalog, Denial, Request, RuleError, Target};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    /// Whether the command rules start from `+@all` or from `-@all`.
    from_all: bool,
    /// The rules since then, in lower case and without those that a later one made void.
    command_rules: Vec<Vec<u8>>,
    /// By command id.
    allowed: Vec<bool>,
    /// Commands allowed with one first argument alone, as by `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// `None` is every key.
    keys: Option<Vec<(Vec<u8>, Access)>>,
    /// `None` is every channel.
    channels: Option<Vec<Vec<u8>>>,
}

/// Names and patterns are written into lines of words, so they cannot hold what would end a word.
pub(crate) fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b'\t'..=b'\r' | b' '))
}

impl Selector {
    pub(crate) fn new(catalog: &Catalog, all_channels: bool) -> Self {
        Self {
            from_all: false,
            command_rules: Vec::new(),
            allowed: vec![false; catalog.0.len()],
            first_arguments: Vec::new(),
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
        }
    }

    pub(crate) fn apply(&mut self, catalog: &Catalog, rule: &[u8]) -> Result<(), RuleError> {
        if !is_one_word(rule) {
            return Err(RuleError::Syntax);
        }
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
                if !channels.iter().any(|known| known[..] == rule[1..]) {
                    channels.push(rule[1..].to_vec());
                }
            }
            rule @ [sign @ (b'+' | b'-'), name @ ..] => {
                self.change_commands(catalog, name, *sign == b'+')?;
                self.command_rules.retain(|earlier| !is_within(&earlier[1..], name));
                self.command_rules.push(rule.to_vec());
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn reset_commands(&mut self, allow: bool) {
        self.from_all = allow;
        self.allowed.fill(allow);
        self.command_rules.clear();
        self.first_arguments.clear();
    }

    fn change_commands(&mut self, catalog: &Catalog, name: &[u8], allow: bool) -> Result<(), RuleError> {
        let ids = match name.strip_prefix(b"@") {
            Some(category) => catalog.category(category),
            None => Some(catalog.family(name)).filter(|ids| !ids.is_empty()),
        };
        match ids {
            Some(ids) => {
                self.first_arguments.retain(|(id, _)| !ids.contains(id));
                ids.into_iter().for_each(|id| self.allowed[id] = allow);
                Ok(())
            }
            None if allow => self.allow_first_argument(catalog, name),
            None => Err(RuleError::UnknownName),
        }
    }

    fn allow_first_argument(&mut self, catalog: &Catalog, name: &[u8]) -> Result<(), RuleError> {
        let bar = name.iter().rposition(|byte| *byte == b'|').ok_or(RuleError::UnknownName)?;
        let (command, argument) = (&name[..bar], &name[bar + 1..]);
        match catalog.family(command)[..] {
            [] => Err(RuleError::UnknownName),
            _ if command.contains(&b'|') => Err(RuleError::ArgumentOfSubcommand),
            _ if argument.is_empty() => Err(RuleError::Syntax),
            [id] => {
                self.first_arguments.retain(|known| (known.0, &known.1[..]) != (id, argument));
                self.first_arguments.push((id, argument.to_vec()));
                Ok(())
            }
            _ => Err(RuleError::UnknownName),
        }
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        // `%RW` with no tilde stands for the empty key.
        let mut parts = rule.splitn(2, |byte| *byte == b'~');
        let (prefix, pattern) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let access = match &prefix.to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => Access::BOTH,
            b"%R" => Access::READ,
            b"%W" => Access::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        match keys.iter_mut().find(|known| known.0 == pattern) {
            Some((_, known)) => *known = Access { read: known.read || access.read, write: known.write || access.write },
            None => keys.push((pattern.to_vec(), access)),
        }
        Ok(())
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && !self.allowed.contains(&false)
    }

    pub(crate) fn check(&self, request: &Request) -> Result<(), Denial> {
        if let Some(id) = request.command.filter(|id| !self.allowed[*id]) {
            let argument = request.first_argument.ok_or(Denial::Command)?;
            if !self.first_arguments.iter().any(|known| known.0 == id && known.1.eq_ignore_ascii_case(argument)) {
                return Err(Denial::Command);
            }
        }
        request.targets.iter().position(|target| !self.reaches(*target)).map_or(Ok(()), |at| Err(Denial::Target(at)))
    }

    fn reaches(&self, target: Target) -> bool {
        let keys = |needed, matches: &dyn Fn(&[u8]) -> bool| {
            self.keys.as_ref().is_none_or(|keys| keys.iter().any(|key| key.1.covers(needed) && matches(&key.0)))
        };
        let channels = |matches: &dyn Fn(&[u8]) -> bool| {
            self.channels.as_ref().is_none_or(|channels| channels.iter().any(|pattern| matches(pattern)))
        };
        match target {
            Target::Key(key, needed) => keys(needed, &|pattern| glob::matches(pattern, key)),
            Target::AnyKey(needed) => keys(needed, &|pattern| pattern == b"*"),
            Target::Channel(channel) => channels(&|pattern| glob::matches(pattern, channel)),
            Target::ChannelPattern(wanted) => channels(&|pattern| pattern == wanted),
        }
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        let start = if self.from_all { b"+@all" } else { b"-@all" };
        std::iter::once(start.to_vec()).chain(self.command_rules.iter().cloned()).collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, access): &(Vec<u8>, Access)| {
            let prefix: &[u8] = match *access {
                Access::READ => b"%R~",
                Access::WRITE => b"%W~",
                // A plain `~*` would be read back as `allkeys`, after which no other pattern may come.
                _ if pattern == b"*" => b"%RW~",
                _ => b"~",
            };
            [prefix, pattern].concat()
        };
        self.keys.as_ref().map_or(vec![b"~*".to_vec()], |keys| keys.iter().map(rule).collect())
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        self.channels.as_ref().map_or(vec![b"&*".to_vec()], |channels| channels.iter().map(rule).collect())
    }

    /// The rules that build this selector, whatever `acl-pubsub-default` is.
    pub(crate) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}
