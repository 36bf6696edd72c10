//! Random interleavings of reads, writes, hidden changes, delays, failures and cancellations, on
//! every kind of stack. `model.rs` judges each answer by the guarantees of docs/caching.md.

mod cast;
mod model;
pub(crate) mod run;
pub(crate) mod stacks;
pub(crate) mod steps;

use proptest::{
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use sentinel_core::{Uuid, Visibility};

use crate::support::*;

pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 400,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_guarantee_holds(
        stack in stacks::stacks(),
        // With no Redis, each instance writes behind the other's back.
        instances in select(&[1, 1, 1, 2]),
        // With this many more rows that everyone sees, lists share a base.
        more_rows in select(&[0, 0, 40]),
        steps in steps::steps(),
    ) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();

        runtime.block_on(tokio::task::unconstrained(async {
            let world = World::new().await;
            for id in 100..100 + more_rows {
                world.author.resource_with_id("document", Visibility::Workspace, Uuid::from_u128(id));
            }

            let instances = Vec::from_iter((0..instances).map(|_| stack.instance(&world, |same| same)));
            run::run(&world, stack, &instances, steps, None::<fn() -> std::future::Ready<()>>).await;
        }));
    }
}
