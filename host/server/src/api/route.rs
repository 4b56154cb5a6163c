//! One line of the table of routes.

use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{MethodFilter, MethodRouter, on};
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::guard::RouteAccess;
use crate::Server;

pub const JSON: &str = "application/json";

pub type Describe = fn(&mut SchemaGenerator) -> Schema;

/// A media type, and the schema of what has it.
pub type MediaType = (&'static str, Option<Describe>);

pub struct ApiRoute {
    pub method: &'static str,
    pub path: &'static str,
    pub access: RouteAccess,
    pub handler: MethodRouter<Server>,
    pub summary: &'static str,
    pub query: Option<Describe>,
    pub body: Option<MediaType>,
    pub answer: MediaType,
}

impl ApiRoute {
    /// `line` is like `GET /v1/runs`.
    pub fn new<T: 'static>(
        line: &'static str,
        access: RouteAccess,
        handler: impl Handler<T, Server>,
    ) -> Self {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let filter = method
            .parse::<Method>()
            .ok()
            .and_then(|method| MethodFilter::try_from(method).ok());
        let handler = on(filter.expect("a route starts with its method"), handler);
        Self {
            method,
            path,
            access,
            handler,
            summary: "",
            query: None,
            body: None,
            answer: (JSON, None),
        }
    }

    pub fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    pub fn query<T: JsonSchema>(self) -> Self {
        Self {
            query: Some(T::json_schema),
            ..self
        }
    }

    pub fn takes<T: JsonSchema>(self) -> Self {
        Self {
            body: Some((JSON, Some(SchemaGenerator::subschema_for::<T>))),
            ..self
        }
    }

    pub fn takes_bytes(self) -> Self {
        Self {
            body: Some(("application/octet-stream", None)),
            ..self
        }
    }

    pub fn answers<T: JsonSchema>(self) -> Self {
        Self {
            answer: (JSON, Some(SchemaGenerator::subschema_for::<T>)),
            ..self
        }
    }

    pub fn answers_text(self, media_type: &'static str) -> Self {
        Self {
            answer: (media_type, None),
            ..self
        }
    }

    /// The `data` of each server-sent event is a `T`.
    pub fn streams<T: JsonSchema>(self) -> Self {
        Self {
            answer: (
                "text/event-stream",
                Some(SchemaGenerator::subschema_for::<T>),
            ),
            ..self
        }
    }
}
