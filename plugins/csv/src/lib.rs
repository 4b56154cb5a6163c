//! The standard `csv` plugin.

mod charset;
mod delimiter;
mod layout;
mod read;
mod record;
mod row;
mod shown;
mod single_column;
mod types;
mod write;

backstitch_sdk::plugin! { "read" => read::Read, "write" => write::Write }
