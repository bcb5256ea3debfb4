//! A cluster's status as text.

use slotwise_protocol::{Slot, SlotRange};

use crate::status::{Member, Shard, Status};

/// The columns of the map and of the bar.
const WIDTH: usize = 64;

/// `peak` is the most slots that were seen to be left in this reshard.
pub fn draw(status: &Status, peak: Option<usize>) -> String {
    let mut lines = vec![format!("{}: {}. {}", status.name, status.state, status.message)];
    lines.extend(status.trouble.iter().map(|trouble| format!("Degraded: {trouble}")));
    lines.extend(status.warning.clone());
    lines.extend(status.weakness.clone());
    lines.push(String::new());
    lines.extend(table(&status.shards));
    for pod in status.shards.iter().flat_map(|shard| &shard.pods) {
        lines.extend(pod.not_in_sync.iter().map(|reason| format!("{}: {reason}", pod.name)));
    }
    lines.extend([String::new(), format!("Slots  {}", map(&status.shards))]);
    if let (left @ 1.., Some(peak)) = (status.slots_to_move, peak) {
        let done = WIDTH - (WIDTH * left).div_ceil(peak.max(left));
        lines.push(format!("Moved  {}{} {left} slots are left", "█".repeat(done), "░".repeat(WIDTH - done)));
    }
    lines.join("\n")
}

fn table(shards: &[Shard]) -> Vec<String> {
    let row = |shard: &Shard, (at, pod): (usize, &Member)| {
        let [index, slots] =
            [shard.index, shard.slot_count].map(|it| if at == 0 { it.to_string() } else { String::new() });
        let memory = pod
            .memory_bytes
            .map(|used| size(used) + &pod.max_memory_bytes.map(|max| format!(" of {}", size(max))).unwrap_or_default());
        let [zone, lag, keys, memory] =
            [pod.zone.clone(), pod.lag_bytes.map(size), pod.keys.map(|keys| keys.to_string()), memory]
                .map(|it| it.unwrap_or("-".into()));
        [index, slots, pod.name.clone(), pod.role.into(), zone, lag, keys, memory]
    };
    let mut rows = vec![["SHARD", "SLOTS", "POD", "ROLE", "ZONE", "LAG", "KEYS", "MEMORY"].map(String::from)];
    rows.extend(shards.iter().flat_map(|shard| shard.pods.iter().enumerate().map(move |pod| row(shard, pod))));
    let width = |column: usize| rows.iter().map(|row| row[column].len() + 2).max().unwrap_or(0);
    let line =
        |row: &[String; 8]| String::from_iter(row.iter().enumerate().map(|(at, cell)| format!("{cell:0$}", width(at))));
    rows.iter().map(|row| line(row).trim_end().into()).collect()
}

/// Each column has the number of the shard that owns its middle slot, in base 36.
fn map(shards: &[Shard]) -> String {
    let symbol = |column: usize| {
        let slot = Slot::new((2 * column + 1) * Slot::COUNT / (2 * WIDTH))?;
        let owns = |shard: &&Shard| {
            shard.slots.split(' ').filter_map(SlotRange::parse).any(|it| (it.first..=it.last).contains(&slot))
        };
        char::from_digit(u32::from(shards.iter().find(owns)?.index) % 36, 36)
    };
    (0..WIDTH).map(|column| symbol(column).unwrap_or('.')).collect()
}

fn size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) as usize / 10 {
        0 => format!("{bytes}B"),
        power => format!("{:.1}{}i", bytes as f64 / 1024f64.powi(power as i32), &"BKMGTPE"[power..=power]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reshard_is_drawn_with_its_pods_its_map_and_its_progress() {
        let pod = |name: &str, role| Member { name: name.into(), role, ..Member::default() };
        let (zone, memory_bytes, max_memory_bytes) = (Some("a".into()), Some(3 << 19), Some(1 << 30));
        let first = Member { zone, keys: Some(7), memory_bytes, max_memory_bytes, ..pod("demo-0-0", "primary") };
        let behind = Member { not_in_sync: Some("it is loading data".into()), ..pod("demo-0-2", "joining") };
        let pods = vec![first, Member { lag_bytes: Some(40), ..pod("demo-0-1", "follower") }, behind];
        let shards = vec![
            Shard { index: 0, slots: "0-8191".into(), slot_count: 8192, pods },
            Shard { index: 1, slots: "12288-16383".into(), slot_count: 4096, pods: vec![pod("demo-1-0", "primary")] },
        ];
        let (name, state, message) = ("demo".into(), "MovingSlots".into(), "Busy".into());
        let expected = "\
demo: MovingSlots. Busy

SHARD  SLOTS  POD       ROLE      ZONE  LAG  KEYS  MEMORY
0      8192   demo-0-0  primary   a     -    7     1.5Mi of 1.0Gi
              demo-0-1  follower  -     40B  -     -
              demo-0-2  joining   -     -    -     -
1      4096   demo-1-0  primary   -     -    -     -
demo-0-2: it is loading data

Slots  00000000000000000000000000000000................1111111111111111
Moved  ████████████████████████████████████████████████░░░░░░░░░░░░░░░░ 100 slots are left";
        assert_eq!(
            draw(&Status { name, state, message, slots_to_move: 100, shards, ..Status::default() }, Some(400)),
            expected
        );
    }
}
