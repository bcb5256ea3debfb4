//! `CLIENT REPLY`.

use slotwise_commands::args::Keyword;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result};

use crate::call::{Call, Request};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    /// The next command gets none.
    SkipNext,
    /// The command under way gets none.
    Skipping,
}

pub fn reply(call: &mut Call, args: &Args) -> Result {
    let wanted = match Keyword::of(args[2]).as_str() {
        "on" => Replies::On,
        "off" => Replies::Off,
        "skip" if call.session.replies == Replies::Off => Replies::Off,
        "skip" => Replies::SkipNext,
        _ => return Err(Error::SYNTAX),
    };
    call.session.replies = wanted;
    // The array of a transaction needs an element for each command.
    if wanted == Replies::On || call.nested {
        call.reply.ok();
    }
    Ok(())
}

impl Call<'_> {
    #[cold]
    pub(crate) fn run_silently(&mut self, request: Request) {
        if self.session.replies == Replies::SkipNext {
            self.session.replies = Replies::Skipping;
        }
        let start = self.reply.len();
        self.admit_and_run(request);
        // What confirms a subscription is a push, not a reply.
        let pushes = request.row.is_some_and(|row| row.spec.flags.contains(Flags::PUBSUB | Flags::SUBSCRIBED));
        let failed = self.reply.as_bytes().get(start) == Some(&b'-');
        self.withhold_reply(if pushes && !failed && self.session.transaction.is_none() {
            self.reply.len()
        } else {
            start
        });
    }

    /// Takes back the reply from `start` on, if the client wants none.
    pub(crate) fn withhold_reply(&mut self, start: usize) {
        if self.session.replies != Replies::On {
            self.reply.truncate(start);
        }
        if self.session.replies == Replies::Skipping && self.session.suspension.is_none() {
            self.session.replies = Replies::On;
        }
    }
}
