//! The laws about paths, wherever the layer is mounted.
//!
//! Each handler says who may reach it. So the reference is the real router, and not a second copy of
//! the layer's matching.

mod plan;
mod routers;

use std::ops::Range;

use fastrand::Rng;
use sentinel_auth::*;
use sentinel_mock::MockBackend;

use crate::support::*;
use plan::{Audience, Place, Plan};
use routers::{Request, in_actix, in_axum};

const METHODS: [&str; 5] = ["GET", "HEAD", "POST", "OPTIONS", "PURGE"];
const ODD_PATHS: usize = 15;

/// One plan, and what each framework answered.
struct Run {
    plan: Plan,
    /// First the plain request of each area's own audience, and then odd ones from everybody.
    requests: Vec<Request>,
    /// The narrowest audience that the sender of each request belongs to.
    senders: Vec<Audience>,
    axum: Vec<u16>,
    actix: Vec<u16>,
}

impl Run {
    async fn new(seed: u64, sentinel: &Sentinel, callers: &[(Audience, Headers); 3]) -> Self {
        let mut rng = Rng::with_seed(seed);
        let plan = Plan::random(&mut rng);

        let mut visits = Vec::new();
        for area in &plan.areas {
            let audience = plan.audience_of(area);
            let own = callers.iter().find(|caller| caller.0 == audience);
            visits.push((plan.whole(area.sample), own.unwrap()));
        }
        for _ in 0..ODD_PATHS {
            let path = plan.odd_path(&mut rng);
            visits.extend(callers.iter().map(|caller| (path.clone(), caller)));
        }

        let to_request = |(path, (sender, headers)): (String, &(Audience, Headers))| {
            let request = Request {
                method: rng.choice(METHODS).unwrap(),
                path,
                headers: headers.clone(),
            };
            (request, *sender)
        };
        let (requests, senders): (Vec<_>, _) = visits.into_iter().map(to_request).unzip();

        let layer = plan.layer(sentinel);
        Self {
            axum: in_axum(&plan, &layer, &requests).await,
            actix: in_actix(&plan, &layer, &requests).await,
            plan,
            requests,
            senders,
        }
    }

    /// An actix resource has taken the whole path, while an axum route leaves it as it is.
    fn is_on_actix_resources(&self) -> bool {
        matches!(self.plan.place, Place::Resources | Place::Handlers)
    }

    fn describe(&self, framework: &str, index: usize, status: u16) -> String {
        let Request { method, path, .. } = &self.requests[index];
        let sender = self.senders[index];

        format!(
            "{framework}: {method} {path} from {sender:?} got {status} in {:?}",
            self.plan
        )
    }

    fn answers(&self) -> [(&'static str, &Vec<u16>); 2] {
        [("axum", &self.axum), ("actix", &self.actix)]
    }

    fn sees_the_path_as_sent(&self, framework: &str) -> bool {
        let is_on_a_resource = framework == "actix" && self.is_on_actix_resources();
        !self.plan.is_layer_nested() && !is_on_a_resource
    }
}

async fn each_run(seeds: Range<u64>, laws: &[fn(&Run)]) {
    let mock = MockBackend::new()
        .for_service_in_realm("wiki", "suite")
        .unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let machine = mock.mint_machine_token().await.unwrap().token;
    let sentinel = Sentinel::in_process(mock).build().unwrap();

    let callers = [
        (Audience::Anyone, vec![]),
        (Audience::Users, user.headers()),
        (Audience::Services, bearer(&machine)),
    ];
    for seed in seeds {
        let run = Run::new(seed, &sentinel, &callers).await;
        laws.iter().for_each(|law| law(&run));
    }
}

fn only_its_audience_reaches_a_handler(run: &Run) {
    for (framework, statuses) in run.answers() {
        for (index, &status) in statuses.iter().enumerate() {
            let is_fine = status == Audience::Anyone as u16 || status == run.senders[index] as u16;

            assert!(
                is_fine || matches!(status, 401 | 404),
                "{}",
                run.describe(framework, index, status)
            );
        }
    }
}

/// Without this, a layer that refuses everybody would pass.
fn its_audience_does_reach_a_handler(run: &Run) {
    for (framework, statuses) in run.answers() {
        if framework == "axum" && run.plan.is_misrouted_by_axum() {
            continue;
        }

        for (index, (area, &status)) in run.plan.areas.iter().zip(statuses).enumerate() {
            let expected = match run.plan.audience_of(area) {
                Audience::Anyone if !run.sees_the_path_as_sent(framework) => 401,
                audience => audience as u16,
            };
            assert!(
                status == expected,
                "{}",
                run.describe(framework, index, status)
            );
        }
    }
}

fn the_frameworks_agree(run: &Run) {
    if run.plan.is_misrouted_by_axum() {
        return;
    }
    let verdict = |status: u16| if status < 300 { 200 } else { status };

    for (index, (&axum, &actix)) in run.axum.iter().zip(&run.actix).enumerate() {
        // The routers differ on which odd paths reach a nest at all.
        let is_unrouted = axum == 404 || actix == 404;
        let is_open_only_in_axum = run.is_on_actix_resources() && (axum, actix) == (200, 401);

        assert!(
            verdict(axum) == verdict(actix) || is_unrouted || is_open_only_in_axum,
            "axum gave {axum}, but {}",
            run.describe("actix", index, actix)
        );
    }
}

#[tokio::test]
async fn a_handler_runs_for_those_whom_the_rules_admit_and_for_nobody_else() {
    let laws = [
        only_its_audience_reaches_a_handler,
        its_audience_does_reach_a_handler,
    ];
    each_run(0..200, &laws).await;
}

#[tokio::test]
async fn axum_and_actix_give_the_same_answer() {
    each_run(200..350, &[the_frameworks_agree]).await;
}

#[tokio::test]
#[ignore = "the same with more seeds"]
async fn the_laws_hold_for_many_more_applications() {
    let laws = [
        only_its_audience_reaches_a_handler,
        its_audience_does_reach_a_handler,
        the_frameworks_agree,
    ];
    each_run(350..4000, &laws).await;
}
