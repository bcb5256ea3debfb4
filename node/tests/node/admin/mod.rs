//! The administrative commands.

mod access;
mod clients;
mod logins;
mod observation;
mod service;
mod settings;
mod table;

use slotwise_testkit::{Client, Frame};

#[track_caller]
fn assert_starts(reply: &str, start: &str) {
    assert!(reply.starts_with(start), "expected {start}..., got {reply}");
}

#[track_caller]
fn assert_closed(client: &mut Client) {
    let error = client.read().expect_err("the connection is closed");
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock);
}

#[track_caller]
fn items(frame: &Frame) -> &[Frame] {
    match frame {
        Frame::Array(items) | Frame::Set(items) => items,
        other => panic!("expected a list, got {other:?}"),
    }
}
