//! The `fse-lab` command.

use fse_lab::cli::bench::HeapUse;

fn main() -> std::process::ExitCode {
    fse_lab::cli::main(|work| {
        let counted = allocation_counter::measure(work);
        HeapUse { allocations: counted.count_total, kept: counted.bytes_current }
    })
}
