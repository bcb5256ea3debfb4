//! `CLIENT TRACKING`, `CACHING`, `GETREDIR` and `TRACKINGINFO`.

use std::sync::Arc;

use slotwise_commands::args::{Keyword, Words, shown};
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};

use super::{Mode, Tracker};
use crate::call::Call;
use crate::table::{Command, command};

/// Each write is compared with every prefix, and each new prefix with the client's others.
const MAX_PREFIXES: usize = 1024;

pub fn commands() -> Vec<Command> {
    let rows = [
        command("client|tracking", -3, tracking).docs(
            "ON|OFF [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when keys that the client may have cached change.",
        ),
        command("client|caching", 3, caching).docs("YES|NO", "Says whether the keys of the next command are tracked."),
        command("client|getredir", 2, getredir).docs("", "Returns the id of the client that gets the invalidations."),
        command("client|trackinginfo", 2, trackinginfo).docs("", "Describes the connection's tracking."),
    ];
    group("connection", rows.map(|row| row.flags(Flags::NOSCRIPT | Flags::ALWAYS)))
}

#[derive(Default)]
struct Options<'a> {
    redirect: Option<u64>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn parse(call: &Call, mut words: Words<'a>) -> Result<Self> {
        let mut options = Self::default();
        while let Some(word) = words.keyword() {
            match word.as_str() {
                "redirect" => {
                    let id = words.integer()?;
                    if options.redirect.is_some() {
                        return Err("ERR A client can only redirect to a single other client".into());
                    }
                    let target = call.server.clients.get(id as u64);
                    options.redirect = Some(target.ok_or("ERR The client ID you want redirect to does not exist")?.id);
                }
                "prefix" => options.prefixes.push(words.value()?),
                "bcast" => options.broadcast = true,
                "optin" => options.opt_in = true,
                "optout" => options.opt_out = true,
                "noloop" => options.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn mode(&self, current: Option<Mode>) -> Result<Mode> {
        let switch = |what: &str| {
            let advice = "before disabling tracking for this client, and then re-enabling it with a different mode.";
            Err(format!("ERR You can't switch {what} {advice}").into())
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err("ERR PREFIX option requires BCAST mode to be enabled".into());
        } else if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return switch("BCAST mode on/off");
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err("ERR OPTIN and OPTOUT are not compatible with BCAST".into()),
            (_, true, true, _) => Err("ERR You can't specify both OPTIN mode and OPTOUT mode".into()),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => switch("OPTIN/OPTOUT mode"),
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Default),
        }
    }

    /// The client's prefixes with the new ones. A broadcast that names none is for all keys.
    fn add_prefixes(&self, existing: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        if existing.len() + self.prefixes.len() > MAX_PREFIXES {
            return Err(format!("ERR A client can track at most {MAX_PREFIXES} prefixes").into());
        }
        for (at, prefix) in self.prefixes.iter().enumerate() {
            let earlier = existing.iter().map(|other| ("an existing", &other[..]));
            let mut others = earlier.chain(self.prefixes[at + 1..].iter().map(|other| ("another provided", *other)));
            if let Some((which, other)) =
                others.find(|(_, other)| other.starts_with(prefix) || prefix.starts_with(other))
            {
                let (prefix, other, rule) =
                    (shown(prefix), shown(other), "Prefixes for a single client must not overlap.");
                return Err(format!("ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. {rule}").into());
            }
        }
        let mut all = existing.to_vec();
        all.extend(self.prefixes.iter().map(|prefix| prefix.to_vec()));
        all.extend((self.broadcast && self.prefixes.is_empty()).then(Vec::new));
        all.sort_unstable();
        all.dedup();
        Ok(all)
    }
}

fn tracking(call: &mut Call, args: &Args) -> Result {
    let options = Options::parse(call, Words(&args[3..]))?;
    match Keyword::of(args[2]).as_str() {
        "on" => start(call, &options)?,
        "off" => call.session.stop_tracking(),
        _ => return Err(Error::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}

fn start(call: &mut Call, options: &Options) -> Result {
    let current = call.session.tracking.tracker.as_ref();
    let tracker = Arc::new(Tracker {
        client: call.session.client.clone(),
        mode: options.mode(current.map(|tracker| tracker.mode))?,
        redirect: options.redirect,
        no_loop: options.no_loop,
        prefixes: options.add_prefixes(current.map_or(&[], |tracker| &tracker.prefixes))?,
        redirect_broken: false.into(),
    });
    call.server.tracking.replace(tracker.client.id, Some(&tracker));
    call.session.tracking.tracker = Some(tracker);
    Ok(())
}

fn caching(call: &mut Call, args: &Args) -> Result {
    let mode = call.session.tracking.tracker.as_ref().map(|tracker| tracker.mode).ok_or(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    )?;
    match (Keyword::of(args[2]).as_str(), mode) {
        ("yes", Mode::OptIn) | ("no", Mode::OptOut) => call.session.tracking.excepted = true,
        ("yes", _) => Err("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")?,
        ("no", _) => Err("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")?,
        _ => Err(Error::SYNTAX)?,
    }
    call.reply.ok();
    Ok(())
}

impl Tracker {
    /// The client that gets the messages, 0 for the client itself, or −1 if it does not track.
    pub fn redirect_id(tracker: Option<&Self>) -> i64 {
        tracker.map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
    }
}

fn getredir(call: &mut Call, _: &Args) -> Result {
    call.reply.integer(Tracker::redirect_id(call.session.tracking.tracker.as_deref()));
    Ok(())
}

fn trackinginfo(call: &mut Call, _: &Args) -> Result {
    let (tracker, excepted) = (call.session.tracking.tracker.as_deref(), call.session.tracking.excepted);
    let mode = tracker.map(|tracker| tracker.mode);
    let flags = [
        ("off", tracker.is_none()),
        ("on", tracker.is_some()),
        ("bcast", mode == Some(Mode::Broadcast)),
        ("optin", mode == Some(Mode::OptIn)),
        ("caching-yes", mode == Some(Mode::OptIn) && excepted),
        ("optout", mode == Some(Mode::OptOut)),
        ("caching-no", mode == Some(Mode::OptOut) && excepted),
        ("noloop", tracker.is_some_and(|tracker| tracker.no_loop)),
        ("broken_redirect", tracker.is_some_and(Tracker::is_redirect_broken)),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(name, holds)| holds.then_some(name)).collect();
    call.reply.map(3);
    call.reply.bulk("flags");
    call.reply.set(flags.len());
    flags.iter().for_each(|name| call.reply.bulk(name));
    call.reply.bulk("redirect");
    call.reply.integer(Tracker::redirect_id(tracker));
    call.reply.bulk("prefixes");
    call.reply.bulks(tracker.map_or(&[][..], |tracker| &tracker.prefixes));
    Ok(())
}
