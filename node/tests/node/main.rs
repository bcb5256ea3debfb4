//! Tests that run the node as a process. They are one program, so that they link once.

mod admin;
mod atomicity;
mod budget;
mod cluster;
mod collections;
mod connections;
mod defragmenting;
mod differential;
mod faults;
mod gateway;
mod http;
mod keys;
mod limits;
mod pairs;
mod persistence;
mod pubsub;
mod released_files;
mod replication;
mod safety;
mod scripting;
mod sentinel;
mod tls;
mod tracking;
mod transactions;
mod volume;
mod waits;
