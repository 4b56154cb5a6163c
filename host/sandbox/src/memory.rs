//! The limit on an instance's memory.

use wasmtime::ResourceLimiter;

/// Stops a guest that has reached its memory limit.
#[derive(Debug, thiserror::Error)]
#[error("out of memory")]
pub(crate) struct OutOfMemory;

/// Caps the sum of a store's memories and tables; wasmtime's own limiter caps each alone.
#[derive(Default)]
pub(crate) struct MemoryMeter {
    pub used: usize,
    pub limit: usize,
}

impl MemoryMeter {
    /// Traps past the limit, and does not just refuse to grow. The failure is then always
    /// `memory_limit`, however the guest's allocator would have handled a refusal.
    fn grow(&mut self, bytes: usize, possible: bool) -> wasmtime::Result<bool> {
        let used = self.used.saturating_add(bytes);
        if used > self.limit {
            return Err(OutOfMemory.into());
        }
        if possible {
            self.used = used;
        }
        Ok(possible)
    }
}

impl ResourceLimiter for MemoryMeter {
    fn memory_growing(
        &mut self,
        from: usize,
        to: usize,
        max: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(to.saturating_sub(from), max.is_none_or(|max| to <= max))
    }

    fn table_growing(
        &mut self,
        from: usize,
        to: usize,
        max: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let bytes = to.saturating_sub(from).saturating_mul(size_of::<usize>());
        self.grow(bytes, max.is_none_or(|max| to <= max))
    }
}
