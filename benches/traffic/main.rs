//! Whole spells of traffic, for `benches/compare`: `traffic PLAN NAME` runs one, and prints JSON.
//!
//! This is a program of its own because it counts every allocation, which would slow the others.

mod backlog;
mod crowd;
mod peak;
mod visits;

use peak_alloc::PeakAlloc;
use sentinel_benches::{Arguments, runtime};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// How far the heap grew during `work`, at its peak.
async fn peak_bytes(work: impl Future) -> usize {
    HEAP.reset_peak_usage();
    let before = HEAP.current_usage();

    work.await;
    HEAP.peak_usage() - before
}

fn main() {
    let Some(arguments) = Arguments::read() else {
        return;
    };

    let figures = runtime().block_on(async {
        match arguments.workload.as_str() {
            "visits" => visits::run(&arguments.plan()).await,
            "crowd" => crowd::run(&arguments.plan()).await,
            "worst" => crowd::worst::run().await,
            "lone" => backlog::lone_user(&arguments.plan()).await,
            "backfill" => backlog::backfill(&arguments.plan()).await,
            "peak" => peak::run(&arguments.plan()).await,
            other => panic!("no workload is called {other}"),
        }
    });
    println!("{figures}");
}
