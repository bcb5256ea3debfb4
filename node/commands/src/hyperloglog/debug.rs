//! Commands that look inside a HyperLogLog, and test the implementation.

use slotwise_protocol::resp::Reply;

use super::sketch::{self, REGISTERS, Sketch};
use super::sparse::Run;
use super::{dense, upsert};
use crate::args::{self, Keyword};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Keyspace, Result, command};

/// The self-test counts up to ten to this power.
const TESTED_DIGITS: u32 = 6;

pub fn commands() -> Vec<Command> {
    vec![
        command("pfdebug", 3, pfdebug)
            .flags(Flags::GROWS | Flags::ADMIN)
            .key(2, KeyUse::RW | KeyUse::ACCESS)
            .docs("GETREG|DECODE|ENCODING|TODENSE key", "Shows or changes how a HyperLogLog is encoded."),
        command("pfselftest", 1, pfselftest).flags(Flags::ADMIN).docs("", "Tests the HyperLogLog implementation."),
    ]
}

fn describe(mut body: &[u8]) -> String {
    let mut words = Vec::new();
    while let Some((Run { value, length }, size)) = Run::decode(body) {
        words.push(match (value, size) {
            (0, 1) => format!("z:{length}"),
            (0, _) => format!("Z:{length}"),
            _ => format!("v:{value},{length}"),
        });
        body = &body[size..];
    }
    words.join(" ")
}

fn make_dense(keyspace: &mut Keyspace, key: &[u8]) -> Result<bool> {
    let converted = upsert(keyspace, key, |mut sketch| sketch.make_dense())?.0?;
    keyspace.count_changes(converted.into());
    Ok(converted)
}

fn pfdebug(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let sketch = Sketch::open(keyspace.string(args[2])?.ok_or("ERR The specified key does not exist")?)?;
    match Keyword::of(args[1]).as_str() {
        "encoding" => reply.simple(if sketch.is_dense() { "dense" } else { "sparse" }),
        "decode" if sketch.is_dense() => return Err("ERR HLL encoding is not sparse".into()),
        "decode" => reply.bulk(describe(sketch.body())),
        "todense" => reply.count(make_dense(keyspace, args[2])?.into()),
        "getreg" => {
            let registers = sketch.registers()?;
            make_dense(keyspace, args[2])?;
            reply.array(REGISTERS);
            registers.iter().for_each(|&value| reply.count(value.into()));
        }
        _ => return Err(format!("ERR Unknown PFDEBUG subcommand '{}'", args::shown(args[1])).into()),
    }
    Ok(())
}

fn test_packing(rng: &mut fastrand::Rng) -> Result {
    let (written, mut read, mut body) = ([0; REGISTERS].map(|_| rng.u8(..64)), [0; REGISTERS], vec![0; dense::SIZE]);
    written.iter().enumerate().for_each(|(index, &value)| _ = dense::raise(&mut body, index, value));
    dense::merge_into(&body, &mut read);
    if read == written { Ok(()) } else { Err("TESTFAILED registers do not read back".into()) }
}

/// Both forms must give one count, within six standard errors of the truth.
fn test_counting(rng: &mut fastrand::Rng, max_sparse: usize) -> Result {
    let (mut first, mut second, mut added) = (sketch::empty(), sketch::empty(), 0);
    let (mut adaptive, mut dense) = (Sketch::open(&mut first)?, Sketch::open(&mut second)?);
    for goal in (0..=TESTED_DIGITS).map(|digits| 10i64.pow(digits)) {
        for element in (added..goal).map(|_| rng.u64(..).to_le_bytes()) {
            adaptive.add(&element, max_sparse)?;
            dense.add(&element, 0)?;
        }
        added = goal;
        let (count, allowed) = (dense.count()?, (6.0 * 1.04 / (REGISTERS as f64).sqrt() * goal as f64).ceil());
        if adaptive.count()? != count {
            return Err("TESTFAILED dense/sparse disagree".into());
        }
        if count.abs_diff(goal) as f64 > allowed {
            return Err(format!("TESTFAILED Too big error. card:{goal} abserr:{}", count.abs_diff(goal)).into());
        }
    }
    Ok(())
}

fn pfselftest(keyspace: &mut Keyspace, _: &Args, reply: &mut Reply) -> Result {
    let mut rng = fastrand::Rng::with_seed(1);
    test_packing(&mut rng)?;
    test_counting(&mut rng, keyspace.thresholds().hll_sparse_max_bytes)?;
    reply.ok();
    Ok(())
}
