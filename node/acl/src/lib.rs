//! Access control: who may log in, and which commands, keys and channels each user may use.
//!
//! It knows neither sockets nor handlers. The server describes its commands in a [`Catalog`], and asks about each
//! [`Request`].

mod catalog;
mod log;
mod request;
mod selector;
mod user;
mod users;

pub use catalog::{CATEGORIES, Catalog, Command};
pub use log::{Context, Incident, Log, LogEntry, Reason};
pub use request::{Access, Denial, Request, Target};
pub use selector::Selector;
pub use user::{RuleError, User};
pub use users::{DEFAULT_USER, SetUserError, Users};
