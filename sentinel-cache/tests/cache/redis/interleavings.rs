//! The random interleavings, over two instances that hear each other.

use proptest::proptest;

use super::*;
use crate::interleavings::{
    run::run,
    seeded,
    stacks::{Cache, Stack, stacks},
    steps::{Step, Trouble, steps},
};

/// Messages keep their order, so once a marker has come through, all before it has.
async fn deliver(token: &Token, from: &Cache, to: &Cache) {
    let is_marker_kept = async || {
        let hits = to.stats().hits;
        to.can(token, "marker", DOC, Action::View).await.unwrap();
        to.stats().hits > hits
    };
    eventually("the marker is kept", is_marker_kept).await;

    from.invalidate_resource("marker", DOC);
    eventually("the marker is dropped", async || !is_marker_kept().await).await;
}

/// Redis runs in real time, so the clock cannot be moved.
fn needs_the_clock(step: &Step) -> bool {
    matches!(
        step,
        Step::Advance(_)
            | Step::Ask {
                trouble: Trouble::Delay,
                ..
            }
    )
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    #[ignore = "needs redis-server"]
    fn every_guarantee_holds_on_two_instances(stack in stacks(), mut steps in steps()) {
        // A flood may fill the outbox, which then asks to drop everything.
        steps.retain(|step| !needs_the_clock(step) && !matches!(step, Step::Flood));
        // A marker that was evicted would pass for one that was dropped.
        let stack = Stack { capacity: 5000, ..stack };

        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().unwrap().block_on(tokio::task::unconstrained(async {
            let redis = Redis::start().await;
            let world = World::new().await;
            let config = RedisConfig::new(url(redis.port)).heartbeat(Duration::from_secs(30));
            let both = [0; 2].map(|_| stack.instance(&world, |cache| cache.redis(config.clone())));

            let token = world.author.token();
            let each_way = async || {
                deliver(&token, &both[0].cache, &both[1].cache).await;
                deliver(&token, &both[1].cache, &both[0].cache).await;
            };
            each_way().await;
            run(&world, stack, &both, steps, Some(each_way)).await;
        }));
    }
}
