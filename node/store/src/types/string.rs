//! Strings that are edited in place, as by `APPEND` and `SETBIT`.

use slotwise_protocol::number::parse_integer;

use crate::footprint::footprint;
use crate::relocation::{Mover, Progress, relocate_vec};
use crate::value::{Data, Frozen};

/// The form of a string that was edited. One that was set whole has form 0.
const EDITED: u8 = 1;

pub(crate) fn encoding(string: Frozen<'_>) -> &'static str {
    match string {
        Frozen { form: EDITED, .. } => "raw",
        Frozen { bytes, .. } if parse_integer(bytes).is_some() => "int",
        Frozen { bytes, .. } if bytes.len() <= 44 => "embstr",
        _ => "raw",
    }
}

impl Data for Vec<u8> {
    fn freeze(&self) -> Option<Frozen<'_>> {
        Some(Frozen { form: EDITED, bytes: self })
    }

    fn thaw(frozen: Frozen<'_>) -> Self {
        frozen.bytes.to_vec()
    }

    fn vanishes(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn relocate(&mut self, _: Progress, mover: &mut impl Mover) -> Option<Progress> {
        relocate_vec(self, mover);
        None
    }

    fn memory(&self) -> usize {
        footprint(self.capacity())
    }
}
