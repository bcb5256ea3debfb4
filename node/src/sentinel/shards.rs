//! The cluster's shards, under the names that clients of Sentinel ask for.

use slotwise_cluster::Query;
use slotwise_protocol::resp::{Frame, Protocol};

use crate::server::Server;

pub struct Shard {
    pub name: String,
    pub primary: Member,
    pub followers: Vec<Member>,
}

/// The other nodes with slots or copies that answer as Sentinels, each with its Sentinel port.
pub async fn other_sentinels(server: &Server, shards: &[Shard]) -> Vec<Member> {
    let Some(cluster) = server.cluster.get() else { return Vec::new() };
    let reply = cluster.bus.query(Query::Sentinels, Protocol::Resp3, false).await;
    let Ok((ports, _)) = Frame::decode(reply.as_bytes()) else { return Vec::new() };
    let members = shards.iter().flat_map(|shard| std::iter::once(&shard.primary).chain(&shard.followers));
    let sentinels = members.map(|member| Member { port: text(&ports, &member.id), ..member.clone() });
    sentinels.filter(|sentinel| !sentinel.port.is_empty()).collect()
}

#[derive(Clone)]
pub struct Member {
    pub id: String,
    pub host: String,
    pub port: String,
    pub offset: String,
    pub is_up: bool,
}

/// Those that have slots, in the order of their first. Several are told apart by a number after the name.
pub async fn list(server: &Server, over_tls: bool) -> Vec<Shard> {
    let Some(cluster) = server.cluster.get() else { return Vec::new() };
    let reply = cluster.bus.query(Query::Shards, Protocol::Resp3, over_tls).await;
    let Ok((Frame::Array(all), _)) = Frame::decode(reply.as_bytes()) else { return Vec::new() };
    let mut served: Vec<_> =
        all.iter().filter_map(|it| Some((items(it, "slots").first()?, items(it, "nodes")))).collect();
    served.sort();
    let (name, is_alone) = (&server.live().config.sentinel_master_name, served.len() == 1);
    let shard = |(number, (_, nodes)): (usize, (_, &[Frame]))| {
        let followers = nodes.iter().filter(|node| text(node, "role") == "replica");
        Some(Shard {
            name: if is_alone { name.clone() } else { format!("{name}-{number}") },
            // The node with the slots is listed first.
            primary: member(nodes.first()?, over_tls),
            followers: followers.map(|node| member(node, over_tls)).collect(),
        })
    };
    served.into_iter().enumerate().filter_map(shard).collect()
}

fn member(node: &Frame, over_tls: bool) -> Member {
    let host = Some(text(node, "endpoint")).filter(|host| !["", "?"].contains(&host.as_str()));
    // A node that has met no other does not know its address.
    let host = host.into_iter().chain([text(node, "ip")]).find(|host| !host.is_empty());
    Member {
        id: text(node, "id"),
        host: host.unwrap_or_else(|| "127.0.0.1".into()),
        port: text(node, if over_tls { "tls-port" } else { "port" }),
        offset: text(node, "replication-offset"),
        is_up: text(node, "health") == "online",
    }
}

fn field<'f>(map: &'f Frame, name: &str) -> Option<&'f Frame> {
    let Frame::Map(pairs) = map else { return None };
    pairs.iter().find(|(key, _)| matches!(key, Frame::Bulk(key) if key == name.as_bytes())).map(|(_, value)| value)
}

fn items<'f>(map: &'f Frame, name: &str) -> &'f [Frame] {
    if let Some(Frame::Array(items)) = field(map, name) { items } else { &[] }
}

fn text(map: &Frame, name: &str) -> String {
    match field(map, name) {
        Some(Frame::Bulk(bytes)) => String::from_utf8_lossy(bytes).into(),
        Some(Frame::Integer(number)) => number.to_string(),
        _ => String::new(),
    }
}
