//! What the node and the operator share: RESP, key slots and the `CLUSTER NODES` line.

mod slot;

pub use slot::Slot;
