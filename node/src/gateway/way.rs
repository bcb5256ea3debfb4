//! What the gateway does with each command.

use slotwise_commands::spec::Flags;

use super::spread::Merge;
use crate::table::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// It is about the connection or this node, and runs here.
    Here,
    /// It runs here, or in a transaction wherever that does.
    Anywhere,
    /// It goes to the owner of its keys, or with none to that of slot 0.
    BySlot,
    /// It goes by slot, in pieces if its keys are in several.
    Split(Merge),
    Everywhere(Merge),
    Scan,
    Watch,
    Exec,
    Role,
    /// It would show that there is a cluster.
    NoCluster,
    /// With what to do instead.
    Refused(&'static str),
}

impl Way {
    pub fn of(row: &Row) -> Self {
        match row.spec.name {
            "mget" => Self::Split(Merge::ByKey),
            "mset" => Self::Split(Merge::Same),
            "del" | "unlink" | "exists" | "touch" => Self::Split(Merge::Sum),
            "dbsize" => Self::Everywhere(Merge::Sum),
            "keys" => Self::Everywhere(Merge::Join),
            "randomkey" => Self::Everywhere(Merge::Draw),
            "script|exists" => Self::Everywhere(Merge::Least),
            "script|kill" | "function|kill" => Self::Everywhere(Merge::AnySuccess),
            "flushall" | "flushdb" | "script|load" | "script|flush" => Self::Everywhere(Merge::Same),
            "function|load" | "function|delete" | "function|flush" | "function|restore" => {
                Self::Everywhere(Merge::Same)
            }
            "function|list" | "function|dump" | "function|stats" | "script|show" | "swapdb" => Self::BySlot,
            "scan" => Self::Scan,
            "watch" => Self::Watch,
            "exec" => Self::Exec,
            "role" => Self::Role,
            "ping" | "echo" | "time" | "select" | "publish" | "unwatch" => Self::Anywhere,
            "config|get" | "module|list" | "client|list" | "client|kill" | "client|no-evict" => Self::Here,
            "wait" | "waitaof" => Self::Refused("its links are shared, so use write-ack replica"),
            "ssubscribe" | "sunsubscribe" => Self::Refused("use SUBSCRIBE and PUBLISH"),
            "migrate" | "client|tracking" | "client|reply" | "client|no-touch" => Self::Refused("send it to a node"),
            _ if row.spec.group == "cluster" => Self::NoCluster,
            _ if row.spec.flags.contains(Flags::ADMIN) => Self::Refused("send it to a node"),
            _ if !row.spec.keys.is_empty() => Self::BySlot,
            _ => Self::Here,
        }
    }
}
