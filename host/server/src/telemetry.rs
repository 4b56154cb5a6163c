//! JSON logs, and traces over OTLP.

use std::collections::HashMap;

use backstitch::Error;
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::{Level, Metadata, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

const TRACEPARENT: &str = "traceparent";

/// The process's logs and traces. Dropping this sends the spans that are left.
pub struct Telemetry(Option<SdkTracerProvider>);

impl Telemetry {
    /// Logs to stderr from `level` up. `collector` is the base URL of one that takes OTLP over HTTP.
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

        let provider = collector.map(provider).transpose()?;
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
        started
            .map(|()| Self(provider))
            .map_err(|error| Error::Unavailable(format!("cannot start logging: {error}")))
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.0.take().map(|provider| provider.shutdown()) {
            tracing::warn!(%error, "the last spans were not sent");
        }
    }
}

fn provider(collector: &str) -> Result<SdkTracerProvider, Error> {
    let unusable = |why: &dyn std::fmt::Display| {
        Error::Invalid(format!(
            "--otlp-endpoint is unusable ({why}); write it as in http://127.0.0.1:4318"
        ))
    };
    if !collector.starts_with("http://") && !collector.starts_with("https://") {
        return Err(unusable(&"it is not an HTTP URL"));
    }
    crate::install_tls_provider();
    let exporter = SpanExporter::builder()
        .with_http()
        .with_endpoint(format!("{}/v1/traces", collector.trim_end_matches('/')));
    let service = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| "backstitch".into());
    Ok(SdkTracerProvider::builder()
        .with_batch_exporter(exporter.build().map_err(|error| unusable(&error))?)
        .with_resource(Resource::builder().with_service_name(service).build())
        .build())
}

fn read(traceparent: Option<&str>) -> Context {
    let headers: HashMap<_, _> = traceparent
        .map(|text| (TRACEPARENT.to_owned(), text.to_owned()))
        .into_iter()
        .collect();
    TraceContextPropagator::new().extract_with_context(&Context::new(), &headers)
}

fn write(context: &Context) -> Option<String> {
    let mut headers = HashMap::new();
    TraceContextPropagator::new().inject_context(context, &mut headers);
    headers.remove(TRACEPARENT)
}

/// Makes a span that has not been entered a child of `traceparent`, or else the root of a trace.
pub fn adopt(span: &Span, traceparent: Option<&str>) {
    if !span.is_disabled() {
        _ = span.set_parent(read(traceparent));
    }
}

pub fn name_tenant(span: &Span, tenant: &str) {
    span.set_attribute("tenant", tenant.to_owned());
}

/// `None` when no spans are recorded.
pub fn traceparent(span: &Span) -> Option<String> {
    (!span.is_disabled()).then(|| write(&span.context()))?
}

/// A client's `traceparent`, if it is well formed.
pub fn checked(traceparent: Option<&str>) -> Option<String> {
    write(&read(Some(traceparent?)))
}
