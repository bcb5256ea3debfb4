//! What the node and the operator share: RESP, key slots, the `CLUSTER NODES` line, a node's report, the rule by
//! which function libraries follow slots, and those for quorums and ties.

pub mod glob;
pub mod libraries;
mod node_id;
mod node_line;
pub mod number;
pub mod quorum;
mod report;
pub mod resp;
mod slot;
mod slot_set;
pub mod tie_break;
pub mod words;

pub use node_id::{Epoch, InvalidNodeId, NodeId};
pub use node_line::{BUS_PORT_OFFSET, NodeFlags, NodeLine, NodeLineError};
pub use report::{Capabilities, CopyState, NodeReport, Voting};
pub use slot::Slot;
pub use slot_set::{SlotRange, SlotSet};
