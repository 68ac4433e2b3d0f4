//! The costs that do not depend on the machine. `fse-lab bench` has the times.

use fse_lab::cli::bench::{Chain, HeapUse, Workload};

#[test]
fn a_connection_allocates_little_holds_little_and_sleeps_when_idle() {
    for chain in [Chain::Ours, Chain::OursAtLimit] {
        let workload = Workload::record(chain, 4).unwrap();
        let (allocations, bytes) = workload
            .heap_use(|work| {
                let counted = allocation_counter::measure(work);
                HeapUse { allocations: counted.count_total, kept: counted.bytes_current }
            })
            .unwrap();
        assert!(allocations <= 0.1 && (10_000..=64_000).contains(&bytes), "{allocations} {bytes}");
        assert!(workload.idle_wakeups_per_second().unwrap() <= 2.0);
    }
}
