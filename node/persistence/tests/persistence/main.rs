//! Tests of the formats and of crash safety, without a server.

mod aof;
mod crashes;
mod data;
mod faulty_disk;
mod rdb;
mod samples;
