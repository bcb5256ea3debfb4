//! The commands of pub/sub.

use slotwise_commands::spec::{Flags, KeyUse, Keys, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::glob;

use super::Message;
use super::registry::{Kind, confirm};
use crate::call::Call;
use crate::client::{Class, Origin};
use crate::cluster::Cluster;
use crate::conditions::Conditions;
use crate::table::{Command, command};

pub fn commands() -> Vec<Command> {
    let asks = Flags::PUBSUB | Flags::ALWAYS;
    let listens = asks | Flags::NOSCRIPT | Flags::SUBSCRIBED;
    let sends = asks | Flags::FAST | Flags::MAY_REPLICATE;
    let shard_channels = Keys::from(1, KeyUse::NOT_KEY);
    group(
        "pubsub",
        [
            command("subscribe", -2, |call, args| subscribe(call, args, Kind::Channel, "subscribe"))
                .flags(listens)
                .docs("channel [channel ...]", "Listens to channels."),
            command("psubscribe", -2, |call, args| subscribe(call, args, Kind::Pattern, "psubscribe"))
                .flags(listens)
                .docs("pattern [pattern ...]", "Listens to the channels that match patterns."),
            command("ssubscribe", -2, |call, args| subscribe(call, args, Kind::Shard, "ssubscribe"))
                .flags(listens)
                .keys(shard_channels)
                .docs("shardchannel [shardchannel ...]", "Listens to shard channels."),
            command("unsubscribe", -1, |call, args| unsubscribe(call, args, Kind::Channel, "unsubscribe"))
                .flags(listens)
                .docs("[channel [channel ...]]", "Stops listening to these channels, or to all."),
            command("punsubscribe", -1, |call, args| unsubscribe(call, args, Kind::Pattern, "punsubscribe"))
                .flags(listens)
                .docs("[pattern [pattern ...]]", "Stops listening to these patterns, or to all."),
            command("sunsubscribe", -1, |call, args| unsubscribe(call, args, Kind::Shard, "sunsubscribe"))
                .flags(listens)
                .keys(shard_channels)
                .docs("[shardchannel [shardchannel ...]]", "Stops listening to these shard channels, or to all."),
            command("publish", 3, |call, args| publish(call, args, false))
                .flags(sends)
                .docs("channel message", "Sends a message to a channel's subscribers on every node."),
            command("spublish", 3, |call, args| publish(call, args, true))
                .flags(sends)
                .key(1, KeyUse::NOT_KEY)
                .docs("shardchannel message", "Sends a message to a shard channel's subscribers."),
            Command::container("pubsub", "Tells who listens on this node."),
            command("pubsub|channels", -2, |call, args| channels(call, args, Kind::Channel))
                .flags(asks)
                .docs("[pattern]", "Lists the channels that have subscribers."),
            command("pubsub|shardchannels", -2, |call, args| channels(call, args, Kind::Shard))
                .flags(asks)
                .docs("[pattern]", "Lists the shard channels that have subscribers."),
            command("pubsub|numsub", -2, |call, args| numsub(call, args, Kind::Channel))
                .flags(asks)
                .docs("[channel [channel ...]]", "Counts the subscribers of channels."),
            command("pubsub|shardnumsub", -2, |call, args| numsub(call, args, Kind::Shard))
                .flags(asks)
                .docs("[shardchannel [shardchannel ...]]", "Counts the subscribers of shard channels."),
            command("pubsub|numpat", 2, numpat).flags(asks).docs("", "Counts the patterns that have subscribers."),
        ],
    )
}

fn subscribe(call: &mut Call, args: &Args, kind: Kind, verb: &str) -> Result {
    let is_plain_client =
        call.session.origin == Origin::Client && matches!(call.session.class, Class::Normal | Class::Subscriber);
    if !is_plain_client || (kind == Kind::Shard && call.nested) {
        return Err(format!("ERR {} isn't allowed for a DENY BLOCKING client", verb.to_uppercase()).into());
    }
    call.session.class = Class::Subscriber;
    // Publishers must see its output limit and protocol before its first message.
    call.describe_session();
    for name in &args[1..] {
        let count = call.session.pubsub().add(&call.session.client, kind, name);
        confirm(call.reply, verb, Some(name), count);
    }
    Ok(())
}

fn unsubscribe(call: &mut Call, args: &Args, kind: Kind, verb: &str) -> Result {
    let client = call.session.client.clone();
    let all = if args.len() == 1 { client.subscriptions.lock().of(kind).clone() } else { Default::default() };
    if args.len() == 1 && all.is_empty() {
        confirm(call.reply, verb, None, client.subscriptions.lock().count(kind));
    }
    for name in args[1..].iter().copied().chain(all.iter().map(|name| &**name)) {
        let count = call.session.pubsub().remove(&client, kind, name);
        // After the last confirmation, a client would take a message for the reply to its next command.
        if !call.nested {
            client.collect_mail(call.reply);
        }
        confirm(call.reply, verb, Some(name), count);
    }
    call.session.is_subscriber();
    Ok(())
}

fn publish(call: &mut Call, args: &Args, sharded: bool) -> Result {
    let (server, channel, payload) = (call.server, args[1], args[2]);
    // What the AOF holds was heard when it was published.
    let is_old = call.session.origin == Origin::Replay && call.conditions.contains(Conditions::LOADING);
    let audience = if is_old { 0 } else { server.pubsub.audience_size(sharded, channel) };
    let relayed = call.session.origin == Origin::Client && server.cluster.get().is_some_and(Cluster::has_peers);
    if audience > 0 || relayed {
        call.session
            .outbox
            .add(server, Message { sharded, relayed, channel: channel.to_vec(), payload: payload.to_vec() });
    }
    // The log is also the AOF, which has no use for messages.
    if !call.live.config.cluster_enabled && server.replication.has_followers() {
        call.propagate(&[if sharded { b"SPUBLISH" } else { b"PUBLISH" }, channel, payload]);
    }
    call.reply.count(audience);
    call.slow_down_for_bus();
    Ok(())
}

fn channels(call: &mut Call, args: &Args, kind: Kind) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let mut names = call.server.pubsub.names(kind);
    names.retain(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)));
    call.reply.bulks(&names);
    Ok(())
}

fn numsub(call: &mut Call, args: &Args, kind: Kind) -> Result {
    call.reply.array(args[2..].len() * 2);
    for name in &args[2..] {
        call.reply.bulk(name);
        call.reply.count(call.server.pubsub.subscribers(kind, name));
    }
    Ok(())
}

fn numpat(call: &mut Call, _: &Args) -> Result {
    call.reply.count(call.server.pubsub.count(Kind::Pattern));
    Ok(())
}
