//! The span, events and metrics of one health check.

use std::time::Instant;

use http::StatusCode;
use tracing::{Span, field};

use super::ServiceTarget;
use crate::services::events::{CHECK_SPAN, MILESTONES, milliseconds};
use crate::services::metrics::GatewayMetrics;

pub struct CheckTrace<'a> {
    pub span: Span,
    began: Instant,
    metrics: &'a GatewayMetrics,
    target: &'a ServiceTarget,
}

impl<'a> CheckTrace<'a> {
    pub fn start(metrics: &'a GatewayMetrics, target: &'a ServiceTarget) -> Self {
        let span = tracing::info_span!(target: CHECK_SPAN, parent: None, "gateway.check", otel.kind = "client", otel.status_code = field::Empty, service = &*target.service, target = &*target.url);
        let check = Self {
            span,
            began: Instant::now(),
            metrics,
            target,
        };
        check.emit("start", None, None);
        check
    }

    pub fn connected(&self) {
        self.emit("connect", None, None);
    }

    pub fn answered(&self, status: StatusCode) {
        self.emit("request", Some(status.as_u16()), None);
    }

    pub fn end(self, outcome: &Result<(), String>) {
        match outcome {
            Ok(()) => self.emit("pass", None, None),
            Err(error) => {
                self.span.record("otel.status_code", "error");
                self.emit("fail", None, Some(error));
            }
        }
    }

    fn emit(&self, event: &str, status: Option<u16>, error: Option<&str>) {
        let (took, service, url) = (
            self.began.elapsed(),
            &*self.target.service,
            &*self.target.url,
        );
        self.metrics.check_event(event, service, url, took);
        tracing::trace!(target: MILESTONES, parent: &self.span, service, url, ms = milliseconds(took), status, error, "gateway.check.{event}");
    }
}
