//! Collects the SDK's warnings, which hold the reasons that its errors leave out.

use std::{fmt::Debug, mem};

use parking_lot::Mutex;
use tracing::{
    Event, Level, Metadata, Subscriber,
    field::Field,
    span::{Attributes, Id, Record},
};

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Collector;

pub(crate) fn install() {
    tracing::subscriber::set_global_default(Collector).expect("it is the only subscriber");
}

/// The warnings since this was last called.
pub(crate) fn take() -> Vec<String> {
    mem::take(&mut WARNINGS.lock())
}

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let target = metadata.target();
        let is_warning = *metadata.level() <= Level::WARN && target.starts_with("sentinel_");

        metadata.is_event() && (is_warning || target == "sentinel_auth::refusal")
    }

    fn event(&self, event: &Event<'_>) {
        let mut parts = Vec::new();

        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => parts.insert(0, format!("{value:?}")),
            "skipped" => {}
            name => parts.push(format!("{name}: {value:?}")),
        });
        WARNINGS.lock().push(parts.join("; "));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
