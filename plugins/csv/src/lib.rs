//! The standard `csv` plugin.

mod charset;
mod delimiter;
mod layout;
mod read;
mod record;
mod shown;
mod types;
mod write;

backstitch_sdk::plugin! { "read" => read::Read, "write" => write::Write }
