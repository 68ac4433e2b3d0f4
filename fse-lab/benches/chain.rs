//! The cost of a packet through the interceptor chain, its share of feedback included.
//!
//! `cargo bench -p fse-lab --bench chain`

#![allow(missing_docs, reason = "criterion's macros make public functions")]

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use fse_lab::cli::bench::{Chain, Workload};

fn chain(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("packet");
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    for (chain, flows, connections) in [
        (Chain::Bare, 4, 100),
        (Chain::Bare, 4, 1000),
        (Chain::Stock, 4, 100),
        (Chain::Stock, 4, 1000),
        (Chain::Ours, 4, 100),
        (Chain::OursAtLimit, 4, 100),
        (Chain::Ours, 4, 1000),
        (Chain::Ours, 10, 10),
        (Chain::Ours, 100, 10),
    ] {
        let workload = Workload::record(chain, flows).unwrap();
        group.throughput(Throughput::Elements((workload.packets() * connections) as u64));
        group.bench_function(
            format!("{chain:?}, {flows} flows, {connections} connections"),
            |bencher| {
                bencher.iter_custom(|runs| {
                    (0..runs).flat_map(|_| workload.time(connections).unwrap()).sum()
                });
            },
        );
    }
}

criterion_group!(benches, chain);
criterion_main!(benches);
