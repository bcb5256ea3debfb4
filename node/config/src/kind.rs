//! How the simple kinds of value are read and shown. The error texts are those of Redis.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::Secret;

pub type Words = [Vec<u8>];

pub const INT: i128 = i32::MAX as i128;
pub const LONG: i128 = i64::MAX as i128;
pub const PORT: Int = Int(0, 65535);

pub trait Kind<T> {
    /// Unless `many_words` holds, there is exactly one word.
    fn parse(&self, words: &Words, value: &mut T) -> Result<(), String>;
    fn show(&self, value: &T) -> Vec<u8>;
    fn accepts(&self) -> String;
    fn many_words(&self) -> bool {
        false
    }
}

pub struct YesNo;

impl Kind<bool> for YesNo {
    fn parse(&self, words: &Words, value: &mut bool) -> Result<(), String> {
        *value = match &words[0].to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn accepts(&self) -> String {
        "yes, no".into()
    }
}

pub fn integer(word: &[u8]) -> Option<i128> {
    str::from_utf8(word).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

/// Reads a byte count such as `100`, `1k` (1000) or `1KB` (1024).
pub fn bytes(word: &[u8]) -> Option<i128> {
    let (digits, unit) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit: i128 = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" => 1 << 10,
        b"mb" => 1 << 20,
        b"gb" => 1 << 30,
        _ => return None,
    };
    integer(digits)?.checked_mul(unit)
}

fn within<T: TryFrom<i128>>(number: i128, min: i128, max: i128) -> Result<T, String> {
    let fitting = T::try_from(number).ok().filter(|_| (min..=max).contains(&number));
    fitting.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

fn range(min: i128, max: i128) -> String {
    match (min < -INT, max >= INT) {
        (true, _) => "any integer".into(),
        (_, true) => format!("{min} or more"),
        _ => format!("{min} to {max}"),
    }
}

/// An integer from the first bound to the second.
pub struct Int(pub i128, pub i128);

impl<T: TryFrom<i128> + ToString> Kind<T> for Int {
    fn parse(&self, words: &Words, value: &mut T) -> Result<(), String> {
        *value = within(integer(&words[0]).ok_or("argument couldn't be parsed into an integer")?, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn accepts(&self) -> String {
        range(self.0, self.1)
    }
}

/// A byte count, with or without a unit, from the first bound to the second.
pub struct Bytes(pub i128, pub i128);

impl<T: TryFrom<i128> + ToString> Kind<T> for Bytes {
    fn parse(&self, words: &Words, value: &mut T) -> Result<(), String> {
        *value = within(bytes(&words[0]).ok_or("argument must be a memory value")?, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn accepts(&self) -> String {
        if self.0 == 0 { "bytes".into() } else { format!("bytes, {}", range(self.0, self.1)) }
    }
}

pub struct Permissions;

impl Kind<u32> for Permissions {
    fn parse(&self, words: &Words, value: &mut u32) -> Result<(), String> {
        let mode = u32::from_str_radix(text(&words[0])?, 8);
        *value = mode.map_err(|_| "argument couldn't be parsed as an octal number")?;
        if *value > 0o777 { Err("argument must be between 0 and 777 inclusive".into()) } else { Ok(()) }
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }

    fn accepts(&self) -> String {
        "octal mode".into()
    }
}

pub fn text(word: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(word).ok().filter(|text| !text.contains('\0'));
    text.ok_or_else(|| "argument must be UTF-8 text without NUL bytes".into())
}

/// Text that passes a check. In an `Option`, the empty text is `None`.
pub struct Text(pub fn(&str) -> Result<(), String>);

pub const ANY: Text = Text(|_| Ok(()));

impl Kind<String> for Text {
    fn parse(&self, words: &Words, value: &mut String) -> Result<(), String> {
        *value = text(&words[0])?.into();
        self.0(value)
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn accepts(&self) -> String {
        "text".into()
    }
}

impl Kind<Option<String>> for Text {
    fn parse(&self, words: &Words, value: &mut Option<String>) -> Result<(), String> {
        *value = Some(text(&words[0])?.to_owned()).filter(|text| !text.is_empty());
        value.as_deref().map_or(Ok(()), self.0)
    }

    fn show(&self, value: &Option<String>) -> Vec<u8> {
        value.clone().unwrap_or_default().into()
    }

    fn accepts(&self) -> String {
        "text".into()
    }
}

/// A name for something inside `dir`.
pub fn base_name(name: &str, setting: &str, thing: &str) -> Result<(), String> {
    match name {
        "" => Err(format!("{setting} can't be empty")),
        _ if name.contains(['/', '\\']) || name == "." || name == ".." => {
            Err(format!("{setting} can't be a path, just a {thing}"))
        }
        _ => Ok(()),
    }
}

pub fn hostname(name: &str) -> Result<(), String> {
    if name.len() >= 256 {
        Err("Hostnames must be less than 256 characters".into())
    } else if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte)) {
        Ok(())
    } else {
        Err("Hostnames may only contain alphanumeric characters, hyphens or dots".into())
    }
}

/// The name is one word of a message to the clients of Sentinel.
pub fn master_name(name: &str) -> Result<(), String> {
    let plain = (1..=128).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    plain.then_some(()).ok_or_else(|| "the name must be 1 to 128 letters, digits, hyphens, underscores or dots".into())
}

/// The name becomes a field of nodes.conf, so it must hold none of that file's separators.
pub fn node_name(name: &str) -> Result<(), String> {
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"!#$%&()*+,:;<=>?@[]^{|}~\"'\\".contains(&byte);
    if name.len() < 256 && name.bytes().all(plain) {
        Ok(())
    } else {
        Err("Announced human node name contained invalid character".into())
    }
}

/// An address that other nodes are told, inside lines whose separators it must not hold.
pub fn announced_address(address: &str) -> Result<(), String> {
    if address.len() < 256 && address.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%".contains(&byte)) {
        Ok(())
    } else {
        Err("argument must be an IP address or a host name".into())
    }
}

pub struct Password;

impl Kind<Option<Secret>> for Password {
    fn parse(&self, words: &Words, value: &mut Option<Secret>) -> Result<(), String> {
        *value = (!words[0].is_empty()).then(|| Secret::from(&words[0][..]));
        Ok(())
    }

    fn show(&self, value: &Option<Secret>) -> Vec<u8> {
        value.as_ref().map_or(Vec::new(), |secret| secret.as_bytes().to_vec())
    }

    fn accepts(&self) -> String {
        "any bytes".into()
    }
}

pub struct FilePath;

impl Kind<Option<PathBuf>> for FilePath {
    fn parse(&self, words: &Words, value: &mut Option<PathBuf>) -> Result<(), String> {
        *value = (!words[0].is_empty()).then(|| OsStr::from_bytes(&words[0]).into());
        Ok(())
    }

    fn show(&self, value: &Option<PathBuf>) -> Vec<u8> {
        value.as_ref().map_or(Vec::new(), |path| path.as_os_str().as_bytes().to_vec())
    }

    fn accepts(&self) -> String {
        "path".into()
    }
}

/// A directory that exists, kept as an absolute path. A relative one starts at the value before it, as `cd` would.
pub struct Directory;

impl Kind<PathBuf> for Directory {
    fn parse(&self, words: &Words, value: &mut PathBuf) -> Result<(), String> {
        if words[0].is_empty() {
            return Err("No such file or directory".into());
        }
        let path = value.join(OsStr::from_bytes(&words[0])).canonicalize().map_err(|cause| {
            let cause = cause.to_string();
            cause.split(" (os error").next().unwrap_or(&cause).to_owned()
        })?;
        if !path.is_dir() {
            return Err("Not a directory".into());
        }
        *value = path;
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }

    fn accepts(&self) -> String {
        "path".into()
    }
}

/// An enum whose variants have names.
pub trait Named: Copy + 'static {
    const ALL: &[Self];
    fn name(self) -> &'static str;
}

pub fn choose<'a, T>(word: &[u8], choices: &'a [T], name: impl Fn(&T) -> &'static str) -> Result<&'a T, String> {
    choices.iter().find(|choice| name(choice).as_bytes().eq_ignore_ascii_case(word)).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(name).collect();
        format!("argument(s) must be one of the following: {}", names.join(", "))
    })
}

pub struct Choice;

impl<T: Named> Kind<T> for Choice {
    fn parse(&self, words: &Words, value: &mut T) -> Result<(), String> {
        *value = *choose(&words[0], T::ALL, |choice| choice.name())?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.name().into()
    }

    fn accepts(&self) -> String {
        T::ALL.iter().map(|choice| choice.name()).collect::<Vec<_>>().join(", ")
    }
}

/// A choice that no code looks at, and so needs no enum.
pub struct OneOf(pub &'static [&'static str]);

impl Kind<&'static str> for OneOf {
    fn parse(&self, words: &Words, value: &mut &'static str) -> Result<(), String> {
        *value = choose(&words[0], self.0, |name| name)?;
        Ok(())
    }

    fn show(&self, value: &&'static str) -> Vec<u8> {
        (*value).into()
    }

    fn accepts(&self) -> String {
        self.0.join(", ")
    }
}
