//! What the node and the operator share: RESP, key slots and the `CLUSTER NODES` line.

mod node_id;
mod node_line;
mod slot;
mod slot_set;

pub use node_id::{Epoch, InvalidNodeId, NodeId};
pub use node_line::{BUS_PORT_OFFSET, NodeFlags, NodeLine, NodeLineError};
pub use slot::Slot;
pub use slot_set::{SlotRange, SlotSet};
