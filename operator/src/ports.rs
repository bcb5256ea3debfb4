//! The ports of a node's pod.

pub const CLIENT_PORT: u16 = 6379;
pub const BUS_PORT: u16 = 16379;
pub const GATEWAY_PORT: u16 = 6380;
pub const SENTINEL_PORT: u16 = 26379;
pub const HTTP_PORT: u16 = 9121;
