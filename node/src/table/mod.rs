//! The one table of commands.

mod names;

use slotwise_commands::args::shown;
use slotwise_commands::spec::{self, Flags, Spec};
use slotwise_commands::{Args, Error, Result};
use slotwise_config::Rename;

use self::names::Names;
use crate::call::Call;

/// A command that needs more than the keyspace. It adds one reply to `call.reply`, or returns the error.
pub type ServerHandler = fn(&mut Call, &Args) -> Result;

pub type Command = spec::Command<ServerHandler>;

pub fn command(name: &'static str, arity: i32, handler: ServerHandler) -> Command {
    Command::new(name, arity, Some(handler))
}

/// Every command that the server runs itself.
fn server_commands() -> Vec<Command> {
    let mut all = Vec::new();
    all.extend(crate::admin::commands());
    all.extend(crate::basics::commands());
    all.extend(crate::cluster::commands());
    all.extend(crate::pubsub::commands());
    all.extend(crate::scripting::commands());
    all.extend(crate::tracking::commands());
    all.extend(crate::persistence::commands());
    all.extend(crate::replication::commands());
    all.extend(crate::shutdown::commands());
    all.extend(crate::transaction::commands());
    all
}

#[derive(Clone, Copy, Debug)]
pub enum Handler {
    Data(slotwise_commands::Handler),
    Server(ServerHandler),
}

/// Where a request names a field or member of its key, which is then worth prefetching.
#[derive(Clone, Copy, Debug)]
pub enum Member {
    AfterKey,
    Last,
}

impl Member {
    fn of(spec: &Spec) -> Option<Self> {
        match spec.usage.split(' ').nth(1) {
            Some("field" | "member") => Some(Self::AfterKey),
            _ => matches!(spec.name, "zadd" | "zincrby").then_some(Self::Last),
        }
    }
}

#[derive(Debug)]
pub struct Row {
    /// Its position in the table.
    pub id: usize,
    pub spec: Spec,
    pub handler: Handler,
    pub lone_key: Option<usize>,
    pub member: Option<Member>,
    /// Whether its reply can tell of a write.
    pub shows_data: bool,
    pub subcommands: Vec<usize>,
}

impl Row {
    /// The name without that of the command which holds it.
    pub fn own_name(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }
}

#[derive(Debug)]
pub struct Table {
    rows: &'static [Row],
    /// The commands by the names that clients use.
    names: Names<&'static Row>,
}

impl Table {
    pub fn new(renames: &[Rename]) -> anyhow::Result<Self> {
        let rows: &[Row] = all_rows().leak();
        let top_level = rows.iter().filter(|row| !row.spec.name.contains('|'));
        let mut names: Vec<_> = top_level.map(|row| (row.spec.name, row)).collect();
        for Rename { origin, from, to } in renames {
            let at = names.iter().position(|(name, _)| name == from);
            let (_, row) = names.swap_remove(at.ok_or_else(|| origin.error("No such command in rename-command"))?);
            if names.iter().any(|(name, _)| Some(*name) == to.as_deref()) {
                return Err(origin.error("Target command name already exists").into());
            }
            names.extend(to.as_deref().map(|name| (name, row)));
        }
        Ok(Self { rows, names: Names::new(names) })
    }

    /// Commands and subcommands, by id.
    pub fn rows(&self) -> &'static [Row] {
        self.rows
    }

    /// The command that clients reach by this name.
    #[inline(always)]
    pub fn find(&self, name: &[u8]) -> Option<&'static Row> {
        self.names.get(name)
    }

    /// The commands that `rename-command` has not removed, by id.
    pub fn reachable(&self) -> Vec<&'static Row> {
        let mut rows: Vec<_> = self.names.values().collect();
        rows.sort_unstable_by_key(|row| row.id);
        rows
    }

    /// The row named as `get` or `config|get`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&'static Row> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let row = self.find(parts.next()?)?;
        parts.next().map_or(Some(row), |own| self.subcommand(row, own))
    }

    pub fn subcommand(&self, parent: &Row, name: &[u8]) -> Option<&'static Row> {
        let mut rows = parent.subcommands.iter().map(|&id| &self.rows[id]);
        rows.find(|row| row.own_name().as_bytes().eq_ignore_ascii_case(name))
    }

    /// The command or subcommand that a request names. Its arity is not checked.
    #[inline]
    pub fn resolve(&self, args: &Args) -> Option<&'static Row> {
        self.descend(self.find(args.first()?)?, args)
    }

    /// As `resolve`, by the names that the log uses, whatever `rename-command` says.
    pub fn resolve_original(&self, args: &Args) -> Option<&'static Row> {
        let name = args.first()?;
        self.descend(self.rows.iter().find(|row| row.spec.name.as_bytes().eq_ignore_ascii_case(name))?, args)
    }

    #[inline]
    fn descend(&self, row: &'static Row, args: &Args) -> Option<&'static Row> {
        match args.get(1) {
            Some(name) if !row.subcommands.is_empty() => self.subcommand(row, name),
            _ => Some(row),
        }
    }

    /// The error for a request that does not resolve.
    pub fn unknown(&self, args: &Args) -> Error {
        let name = shown(args[0]);
        if self.find(args[0]).is_some() {
            return format!("ERR unknown subcommand '{}'. Try {} HELP.", shown(args[1]), name.to_uppercase()).into();
        }
        let mut start = String::new();
        for arg in &args[1..] {
            let Some(room @ 1..) = 128usize.checked_sub(start.len()) else { break };
            start += &format!("'{}' ", shown(&arg[..arg.len().min(room)]));
        }
        format!("ERR unknown command '{name}', with args beginning with: {start}").into()
    }
}

fn all_rows() -> Vec<Row> {
    let data = slotwise_commands::commands().into_iter().map(|row| (row.spec, row.handler.map(Handler::Data)));
    let own = server_commands().into_iter().map(|row| (row.spec, row.handler.map(Handler::Server)));
    let mut declared: Vec<_> = data.chain(own).collect();
    let is_child = |child: &Spec, parent: &Spec| child.name.split_once('|').is_some_and(|(of, _)| of == parent.name);
    let parents = declared.iter().filter(|(parent, _)| declared.iter().any(|(child, _)| is_child(child, parent)));
    let helps: Vec<_> = parents.map(|(parent, _)| (help_spec(parent), Some(Handler::Server(help)))).collect();
    declared.extend(helps);
    let row = |(id, (spec, handler)): (usize, &(Spec, Option<Handler>))| Row {
        id,
        spec: spec.clone(),
        // A container alone has too few words, so its handler is never reached.
        handler: handler.unwrap_or(Handler::Server(help)),
        lone_key: spec.lone_key(),
        member: Member::of(spec),
        shows_data: spec.flags.intersects(Flags::WRITE | Flags::READONLY)
            || spec.name.ends_with("keysinslot")
            || matches!(spec.name, "function|list" | "function|dump" | "function|stats"),
        subcommands: (0..declared.len()).filter(|&child| is_child(&declared[child].0, spec)).collect(),
    };
    declared.iter().enumerate().map(row).collect()
}

fn help_spec(parent: &Spec) -> Spec {
    let row = command(format!("{}|help", parent.name).leak(), 2, help).flags(Flags::ALWAYS);
    let row = if parent.categories().contains(&"connection") { row.categories(&["connection"]) } else { row };
    spec::group(parent.group, [row.docs("", "Lists the subcommands.")]).swap_remove(0).spec
}

fn help(call: &mut Call, args: &Args) -> Result {
    let table = &call.server.table;
    let parent = table.find(args[0]).ok_or_else(|| table.unknown(args))?;
    let rows = parent.subcommands.iter().map(|&id| &table.rows[id]).filter(|row| row.own_name() != "help");
    let lines: Vec<_> = rows.flat_map(|row| help_lines(&row.spec)).collect();
    call.reply.help(&parent.spec.name.to_uppercase(), &lines.iter().map(String::as_str).collect::<Vec<_>>());
    Ok(())
}

/// What `HELP` says of a subcommand.
pub fn help_lines(spec: &Spec) -> [String; 2] {
    let call = format!("{} {}", spec.name.rsplit('|').next().unwrap_or_default().to_uppercase(), spec.usage);
    [call.trim_end().to_owned(), format!("    {}", spec.summary)]
}
