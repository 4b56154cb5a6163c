//! The standard `file` plugin.

mod change;
mod content;
mod look;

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
    "list" => look::List,
    "glob" => look::Glob,
    "stat" => look::Stat,
}

fn yes() -> bool {
    true
}
