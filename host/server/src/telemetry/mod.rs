//! JSON logs, and traces over OTLP.

mod context;
mod export;
mod settings;

use backstitch_runtime::Error;
pub use context::{context_of, outgoing_context, set_parent, set_parent_from_headers};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use settings::OtelSettings;
use tracing::{Level, Metadata, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

/// The process's logs and traces. Dropping this sends the spans that are left.
pub struct Telemetry(Option<SdkTracerProvider>);

impl Telemetry {
    /// Logs to stderr from `level` up. `collector` is the base URL of one that takes OTLP over HTTP,
    /// and overrides those in the `OTEL_*` variables.
    pub fn start(level: Level, collector: Option<&str>) -> Result<Self, Error> {
        let is_ours = |what: &Metadata<'_>| what.target().starts_with("backstitch");
        let is_logged = move |what: &Metadata<'_>| {
            what.is_event()
                && *what.level()
                    <= if is_ours(what) {
                        level
                    } else {
                        level.min(Level::WARN)
                    }
        };
        let logs = tracing_subscriber::fmt::layer()
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .with_current_span(false);
        let logs = logs
            .with_writer(std::io::stderr)
            .log_internal_errors(false)
            .with_filter(filter_fn(is_logged));

        let settings = OtelSettings::read(collector, &|name| std::env::var(name).ok());
        context::set_propagation(settings.propagates);
        let provider = settings.export.map(export::provider).transpose();
        let provider = provider.map_err(Error::Invalid)?;
        let traces = provider.as_ref().map(|provider| {
            let layer = tracing_opentelemetry::layer()
                .with_tracer(provider.tracer("backstitch"))
                .with_location(false)
                .with_threads(false);
            layer.with_filter(filter_fn(move |what| {
                what.is_span() && is_ours(what) || what.target() == backstitch_gateway::MILESTONES
            }))
        });
        // A layer's own filter would not keep spans from being made.
        let has_traces = traces.is_some();
        let started = tracing_subscriber::registry()
            .with(filter_fn(move |what| has_traces || is_logged(what)))
            .with(logs)
            .with(traces)
            .try_init();
        started.map_err(|error| Error::Unavailable(format!("cannot start logging: {error}")))?;
        for warning in settings.warnings {
            tracing::warn!("{warning}");
        }
        Ok(Self(provider))
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.0.take().map(|provider| provider.shutdown()) {
            tracing::warn!(%error, "the last spans were not sent");
        }
    }
}

pub fn name_tenant(span: &Span, tenant: &str) {
    span.set_attribute("tenant", tenant.to_owned());
}
