//! Tells the count of memory which sizes of block mimalloc is built with.
//!
//! `.cargo/config.toml` asks for the finer ones. `cargo install --git` does not read that file, and a `CFLAGS` of the
//! user's own replaces its value.

fn main() {
    println!("cargo::rerun-if-env-changed=CFLAGS");
    println!("cargo::rustc-check-cfg=cfg(word_sized_steps)");
    if std::env::var("CFLAGS").is_ok_and(|flags| flags.split_whitespace().any(|flag| flag == "-DMI_MAX_ALIGN_SIZE=8")) {
        println!("cargo::rustc-cfg=word_sized_steps");
    }
}
