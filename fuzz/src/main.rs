//! libFuzzer on the target that `SLOTWISE_FUZZ` names. Its seeds are first written to the folder `SLOTWISE_CORPUS`.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use slotwise_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("SLOTWISE_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("SLOTWISE_FUZZ names a target")
});

fn write_seeds() {
    let Some(corpus) = env::var_os("SLOTWISE_CORPUS") else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.check)(input);
});
