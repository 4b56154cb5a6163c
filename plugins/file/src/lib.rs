//! The standard `file` plugin.

mod change;
mod content;
mod metadata;

backstitch_sdk::plugin! {
    "read" => content::Read,
    "write" => content::Write,
    "append" => content::Append,
    "copy" => change::Copy,
    "move" => change::Move,
    "remove" => change::Remove,
    "mkdir" => change::MakeFolder,
    "touch" => change::Touch,
    "link" => change::Link,
    "list" => metadata::List,
    "glob" => metadata::Glob,
    "stat" => metadata::Stat,
}

fn yes() -> bool {
    true
}
