//! The flags of scripts and functions, and the `#!` line.

use slotwise_protocol::words;

/// The longest `#!` line. Split into words, it can take many times its length.
const MAX_SHEBANG: usize = 64 << 10;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, ScriptFlags); 5] = [
    ("no-writes", ScriptFlags::NO_WRITES),
    ("allow-oom", ScriptFlags::ALLOW_OOM),
    ("allow-stale", ScriptFlags::ALLOW_STALE),
    ("no-cluster", ScriptFlags::NO_CLUSTER),
    ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
];

impl ScriptFlags {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| *flag)
    }

    pub fn names(self) -> Vec<&'static str> {
        NAMES.iter().filter(|(_, flag)| self.contains(*flag)).map(|(name, _)| *name).collect()
    }
}

/// A first line such as `#!lua flags=no-writes`, and the code after it.
pub(crate) struct Shebang<'a> {
    pub engine: Vec<u8>,
    pub options: Vec<Vec<u8>>,
    /// It starts with the line break, so that line numbers hold.
    pub code: &'a [u8],
}

impl<'a> Shebang<'a> {
    /// `None` if the line is too long or does not end, or its quotes do not.
    pub fn parse(source: &'a [u8]) -> Option<Self> {
        let (line, code) = source.split_at(memchr::memchr(b'\n', source).filter(|end| *end <= MAX_SHEBANG)?);
        let mut options = words::split(line)?.into_iter();
        let engine = options.next()?.strip_prefix(b"#!")?.to_vec();
        Some(Self { engine, options: options.collect(), code })
    }
}

/// The flags that a script declares, if it has a `#!` line, and its code.
pub fn script_flags(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let shebang = Shebang::parse(source).ok_or("ERR Invalid script shebang")?;
    if shebang.engine != b"lua" {
        return Err(format!("ERR Unexpected engine in script shebang: #!{}", shebang.engine.escape_ascii()));
    }
    let mut flags = ScriptFlags::empty();
    for option in &shebang.options {
        let Some(names) = option.strip_prefix(b"flags=") else {
            return Err(format!("ERR Unknown lua shebang option: {}", option.escape_ascii()));
        };
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| format!("ERR Unexpected flag in script shebang: {}", name.escape_ascii()))?;
        }
    }
    Ok((Some(flags), shebang.code))
}
