//! The fields of `INFO` about scripts, pub/sub and client-side caching.

use std::sync::atomic::Ordering::Relaxed;

use super::Fields;
use crate::call::Call;
use crate::client::Class;
use crate::pubsub::Kind;

pub fn clients(call: &Call, fields: &mut Fields) {
    let clients = call.server.clients.all();
    fields.add("tracking_clients", call.server.tracking.client_count());
    fields.add("pubsub_clients", clients.iter().filter(|client| client.status().class == Class::Subscriber).count());
}

pub fn memory(call: &Call, fields: &mut Fields) {
    let (figures, libraries) = (&call.server.scripting.figures, call.server.scripting.libraries());
    let [script_vm, function_vm, script_sources] =
        [&figures.script_interpreter_bytes, &figures.function_interpreter_bytes, &figures.script_bytes]
            .map(|bytes| bytes.load(Relaxed));
    let library_sources: usize = libraries.iter().map(|library| library.source.len()).sum();
    fields.add("used_memory_lua", script_vm);
    fields.add("used_memory_vm_eval", script_vm);
    fields.add("used_memory_vm_functions", function_vm);
    fields.add("used_memory_vm_total", script_vm + function_vm);
    fields.add("used_memory_scripts_eval", script_sources);
    fields.add("used_memory_functions", library_sources);
    fields.add("used_memory_scripts", script_sources + library_sources);
    fields.add("number_of_cached_scripts", figures.scripts.load(Relaxed));
    fields.add("number_of_functions", libraries.iter().map(|library| library.functions.len()).sum::<usize>());
    fields.add("number_of_libraries", libraries.len());
}

pub fn stats(call: &Call, fields: &mut Fields) {
    let (pubsub, tracking) = (&call.server.pubsub, &call.server.tracking);
    fields.counter("evicted_scripts", call.server.scripting.figures.evicted_scripts.load(Relaxed));
    fields.add("pubsub_channels", pubsub.count(Kind::Channel));
    fields.add("pubsub_patterns", pubsub.count(Kind::Pattern));
    fields.add("pubsubshard_channels", pubsub.count(Kind::Shard));
    fields.add("tracking_total_keys", tracking.key_count());
    fields.add("tracking_total_items", tracking.item_count());
    fields.add("tracking_total_prefixes", tracking.prefix_count());
}
