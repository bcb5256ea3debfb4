//! The log that people read, in Redis's format or as JSON. `error!` and `warn!` are its warnings, `info!` its notices, `debug!` is
//! verbose and `trace!` debug.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use anyhow::Context;
use slotwise_config::{Config, LogFormat, LogLevel};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber, field, span};

static LEAST: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static JSON: AtomicBool = AtomicBool::new(false);
static FOLLOWER: AtomicBool = AtomicBool::new(false);

pub fn start(config: &Config) -> anyhow::Result<()> {
    let file = config.logfile.as_ref().map(|name| config.path(name));
    if let Some(path) = &file {
        open(path).with_context(|| format!("cannot open the log file {}", path.display()))?;
    }
    configure(config);
    Ok(tracing::subscriber::set_global_default(Logger { file })?)
}

pub fn configure(config: &Config) {
    LEAST.store(config.loglevel as u8, Relaxed);
    JSON.store(config.log_format == LogFormat::Json, Relaxed);
}

pub fn set_follower(follower: bool) {
    FOLLOWER.store(follower, Relaxed);
}

fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

fn level_and_mark(metadata: &Metadata<'_>) -> (LogLevel, char) {
    match *metadata.level() {
        Level::TRACE => (LogLevel::Debug, '.'),
        Level::DEBUG => (LogLevel::Verbose, '-'),
        Level::INFO => (LogLevel::Notice, '*'),
        _ => (LogLevel::Warning, '#'),
    }
}

fn format_line(metadata: &Metadata<'_>, message: &str) -> String {
    let ((level, mark), pid, now) = (level_and_mark(metadata), std::process::id(), jiff::Timestamp::now());
    let (letter, role) = if FOLLOWER.load(Relaxed) { ('S', "replica") } else { ('M', "primary") };
    if JSON.load(Relaxed) {
        let (level, time) = (level.name(), format!("{now:.3}"));
        serde_json::json!({"pid": pid, "role": role, "timestamp": time, "level": level, "message": message}).to_string()
    } else {
        // A user's text must not pose as a line of its own.
        format!(
            "{pid}:{letter} {} {mark} {}",
            now.strftime("%d %b %Y %H:%M:%S%.3f"),
            message.replace(['\r', '\n'], " ")
        )
    }
}

struct Logger {
    file: Option<PathBuf>,
}

impl Subscriber for Logger {
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && level_and_mark(metadata).0 as u8 >= LEAST.load(Relaxed)
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &field::Field, value: &dyn fmt::Debug| {
            _ = match field.name() {
                "message" => write!(text, " {value:?}"),
                name => write!(text, " {name}={value:?}"),
            }
        });
        let line = format_line(event.metadata(), text.trim_start()) + "\n";
        // The file is opened for each line, so that it can be rotated. There is nowhere to report a failure.
        _ = match &self.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
