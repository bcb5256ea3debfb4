//! Tests of the formats and of crash safety, without a server.

mod data;
mod rdb;
mod samples;
