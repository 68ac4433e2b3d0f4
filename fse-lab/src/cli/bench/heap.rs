//! Counting allocations, which the program's allocator has to do.

/// What a piece of work did to the heap.
#[derive(Clone, Copy, Debug)]
pub struct HeapUse {
    /// Calls of the allocator.
    pub allocations: u64,
    /// The bytes that it left allocated.
    pub kept: i64,
}

/// Runs the work and counts. Only a program can have the allocator that this takes.
pub type CountHeap = fn(&mut dyn FnMut()) -> HeapUse;
