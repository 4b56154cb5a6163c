//! The OpenAPI 3.1 document, made from the routes and the types that they take and give.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::guard::RouteAccess;
use super::route::{ApiRoute, MediaType};
use crate::{Problem, problem};

pub fn document(routes: &[ApiRoute]) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut schemas, mut paths) = (settings.into_generator(), json!({}));
    for route in routes {
        paths[route.path][route.method.to_lowercase()] = operation(route, &mut schemas);
    }
    let bearer =
        |description| json!({"type": "http", "scheme": "bearer", "description": description});
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Backstitch", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": {
                "tenant": bearer("From `backstitch tenant add` or `token add`. A read-only one has no `write` role."),
                "operator": bearer("The one that `serve` was given as BACKSTITCH_METRICS_TOKEN."),
            },
        },
    })
}

fn operation(route: &ApiRoute, schemas: &mut SchemaGenerator) -> Value {
    let security = match route.access {
        RouteAccess::Anyone => json!([]),
        RouteAccess::Operator => json!([{"operator": []}]),
        RouteAccess::Read => json!([{"tenant": []}]),
        RouteAccess::Write | RouteAccess::Stop => json!([{"tenant": ["write"]}]),
    };
    let refusal: MediaType = (
        problem::MEDIA_TYPE,
        Some(SchemaGenerator::subschema_for::<Problem>),
    );
    let mut operation = json!({
        "summary": route.summary,
        "security": security,
        "parameters": parameters(route, schemas),
        "responses": {
            "200": {"description": "Done", "content": content(route.answer, schemas)},
            "default": {"description": "Not done. With `Retry-After`, it may be later", "content": content(refusal, schemas)},
        },
    });
    if let Some(body) = route.body {
        operation["requestBody"] = json!({"content": content(body, schemas)});
    }
    operation
}

fn parameters(route: &ApiRoute, schemas: &mut SchemaGenerator) -> Vec<Value> {
    let in_path = route
        .path
        .split('/')
        .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let in_path = in_path.map(
        |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}),
    );
    let query = route
        .query
        .map(|describe| describe(schemas).to_value())
        .unwrap_or_default();
    let in_query = query["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
        let is_required = query["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
        json!({"name": name, "in": "query", "required": is_required, "description": schema["description"], "schema": schema})
    });
    in_path.chain(in_query).collect()
}

fn content((media_type, describe): MediaType, schemas: &mut SchemaGenerator) -> Value {
    json!({media_type: describe.map_or_else(|| json!({}), |describe| json!({"schema": describe(schemas)}))})
}
