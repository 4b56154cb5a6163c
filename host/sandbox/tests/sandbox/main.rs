//! The sandbox, driven through its public API with real components.

mod expression_values;
mod expressions;
mod files;
mod grants;
mod host;
mod http;
mod instances;
mod limits;
mod loading;
mod server;
mod support;
