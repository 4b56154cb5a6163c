//! Sends spans to a collector, as OTLP over HTTP.

use backstitch_tls::{Identity, Trust, https_client, read_certificates};
use opentelemetry::KeyValue;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};

use super::settings::Export;

/// The error names the variable or flag that is at fault.
pub fn provider(export: Export) -> Result<SdkTracerProvider, String> {
    let endpoint = &export.endpoint;
    let unusable = |why: &dyn std::fmt::Display| {
        format!(
            "{} is unusable ({why}); write it as in http://127.0.0.1:4318",
            endpoint.name
        )
    };
    let url = reqwest::Url::parse(&endpoint.value).ok();
    let url = (url.filter(|url| matches!(url.scheme(), "http" | "https")))
        .ok_or_else(|| unusable(&"it is not an HTTP URL"))?;
    let (trust, identity) = match url.scheme() {
        "https" => (trust(&export)?, identity(&export)?),
        _ => (Trust::default(), None),
    };
    let client = reqwest::blocking::Client::builder()
        .tls_backend_preconfigured(https_client(trust, identity))
        .timeout(export.timeout);
    // A blocking client cannot be made on a thread of the runtime.
    let client = std::thread::scope(|scope| scope.spawn(|| client.build()).join());
    let client = client.map_err(|_| unusable(&"its client cannot start"))?;
    let exporter = SpanExporter::builder()
        .with_http()
        .with_http_client(client.map_err(|error| unusable(&error))?)
        .with_endpoint(url)
        .with_protocol(match export.is_json {
            true => Protocol::HttpJson,
            false => Protocol::HttpBinary,
        })
        .with_headers(export.headers)
        .with_timeout(export.timeout)
        .build();

    let attributes = (export.resource.into_iter()).map(|(key, value)| KeyValue::new(key, value));
    let sampler = match export.ratio {
        0.0 => Sampler::AlwaysOff,
        ratio => Sampler::TraceIdRatioBased(ratio),
    };
    let mut provider = SdkTracerProvider::builder()
        .with_batch_exporter(exporter.map_err(|error| unusable(&error))?)
        .with_resource(Resource::builder().with_attributes(attributes).build())
        .with_sampler(match export.follows_parent {
            true => Sampler::ParentBased(sampler.into()),
            false => sampler,
        });
    if let Some(limit) = export.max_span_attributes {
        provider = provider.with_max_attributes_per_span(limit);
    }
    if let Some(limit) = export.max_event_attributes {
        provider = provider.with_max_attributes_per_event(limit);
    }
    Ok(provider.build())
}

fn trust(export: &Export) -> Result<Trust, String> {
    match &export.authorities {
        Some(file) => (read_certificates(&file.path()).map(Trust::new))
            .map_err(|why| format!("{} is unusable: {why}", file.name)),
        None => Trust::system().map_err(|why| {
            format!("cannot load the system's certificates ({why}); install them, or set OTEL_EXPORTER_OTLP_CERTIFICATE")
        }),
    }
}

fn identity(export: &Export) -> Result<Option<Identity>, String> {
    match (&export.client_certificate, &export.client_key) {
        (None, None) => Ok(None),
        (Some(chain), Some(key)) => (Identity::read(&chain.path(), &key.path()).map(Some))
            .map_err(|why| format!("{} and {} are unusable: {why}", chain.name, key.name)),
        _ => Err("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY go together; set both".into()),
    }
}
