//! Turns a result into JSON without needing several times its size in memory.

use std::io;

use serde::Serialize;

use crate::{Failure, Result};

/// A buffer that doubles as it grows needs up to four times its content, since WebAssembly's
/// memory never shrinks. Past this size, a result is measured first and then written.
const SMALL: usize = 4 << 20;

pub(crate) fn encode(result: impl Serialize) -> Result<String> {
    let mut json = Measured {
        bytes: Vec::new(),
        size: 0,
        room: SMALL,
    };
    loop {
        serde_json::to_writer(&mut json, &result).map_err(|error| {
            Failure::new("invalid_result", format!("the result is not JSON: {error}"))
        })?;
        if json.size <= json.room {
            return Ok(String::from_utf8(json.bytes)?);
        }
        json = Measured {
            bytes: Vec::with_capacity(json.size),
            size: 0,
            room: usize::MAX,
        };
    }
}

/// Counts all that is written, and keeps it while there is room.
struct Measured {
    bytes: Vec<u8>,
    size: usize,
    room: usize,
}

impl io::Write for Measured {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.size = self.size.saturating_add(bytes.len());
        if self.size <= self.room {
            self.bytes.extend_from_slice(bytes);
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
