//! Redis's snapshot format, in files, in full syncs and in `DUMP` payloads.

mod decode;
pub mod dump;
mod encode;
mod error;
mod format;
mod image;
mod input;
mod lzf;
mod output;
mod packed;
mod pieces;
mod position;
mod reader;
mod stream;
mod writer;

pub use error::{Fault, ReadError};
pub use format::{Dialect, Version};
pub use image::Image;
pub use position::Position;
pub use reader::{KeyReceiver, ReadOptions, Reader, Summary};
pub use writer::{WriteOptions, Writer};
