//! The standard `csv` plugin.

mod row;
mod write;

backstitch_sdk::plugin! { "read" => csv_reader::Read, "write" => write::Write }
