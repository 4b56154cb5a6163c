//! The dashboard's files, from `dashboard/`. They hold no tenant's data, so they need no token.

use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Response};

use crate::Problem;

/// Nothing inline, nothing from elsewhere, and no markup made from text but the graph. Every answer
/// has it, since a browser can open any.
pub const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                          base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                          require-trusted-types-for 'script'; trusted-types graph";

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_bytes!(concat!("../dashboard/", $name)))),*]
    };
}

const FILES: &[(&str, &[u8])] = embed![
    "address.js",
    "api.js",
    "bar.js",
    "controls.css",
    "dom.js",
    "fields.js",
    "form.js",
    "format.js",
    "graph.css",
    "graph.js",
    "icon.svg",
    "icons.js",
    "index.html",
    "inspector.js",
    "json.js",
    "keys.js",
    "layout.css",
    "main.js",
    "page-run.js",
    "page-runs.js",
    "page-services.js",
    "page-sign-in.js",
    "page-workflow.js",
    "page-workflows.js",
    "pages.js",
    "poll.js",
    "run-actions.js",
    "run-graph.js",
    "run-notices.js",
    "run.css",
    "states.js",
    "step-details.js",
    "step-list.js",
    "theme.css",
    "value.js",
    "widgets.js",
];

pub async fn shell() -> Result<Response, Problem> {
    asset(Path("index.html".into())).await
}

pub async fn asset(Path(name): Path<String>) -> Result<Response, Problem> {
    let (_, bytes) = FILES
        .iter()
        .find(|(known, _)| *known == name)
        .ok_or_else(|| Problem::not_found("the dashboard has no such file"))?;
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    Ok(([(header::CONTENT_TYPE, media_type)], *bytes).into_response())
}
