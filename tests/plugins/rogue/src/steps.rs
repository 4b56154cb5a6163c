//! The ways to misbehave, and to probe what a plugin can reach.

use std::error::Error;
use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, thread};

use serde_json::{Value, json};
use wasip2::clocks::monotonic_clock;
use wasip2::filesystem::preopens;
use wasip2::sockets::instance_network::instance_network;
use wasip2::sockets::network::{IpAddressFamily, IpSocketAddress, Ipv4SocketAddress};
use wasip2::sockets::tcp_create_socket::create_tcp_socket;

use crate::bindings::backstitch::plugin::host::{self, Level};
use crate::http;

pub type Outcome = Result<String, Box<dyn Error>>;
type Step = fn(&Value) -> Outcome;

pub const STEPS: &[(&str, Step)] = &[
    ("spin", |_| {
        host::log(Level::Info, "spinning");
        loop {
            black_box(());
        }
    }),
    // For ever, unless given `ms`.
    ("sleep", |args| {
        host::log(Level::Info, "sleeping");
        thread::sleep(Duration::from_millis(
            args["ms"].as_u64().unwrap_or(1 << 40),
        ));
        done(())
    }),
    // Without end, unless given `mib`.
    ("eat-memory", |args| {
        for _ in 0..args["mib"].as_u64().unwrap_or(u64::MAX) {
            black_box(Vec::<u8>::with_capacity(1 << 20)).leak();
        }
        done(())
    }),
    ("trap", |args| {
        panic!("rogue panic {}", text(args, "message"))
    }),
    ("exit", |_| std::process::exit(1)),
    ("recurse", |_| done(recurse(0))),
    ("flood-logs", |_| {
        let line = "x".repeat(1000);
        for _ in 0..1000 {
            host::log(Level::Info, &line);
            println!("{line}");
            eprintln!("{line}");
        }
        done(())
    }),
    ("hoard-handles", |_| {
        loop {
            std::mem::forget(monotonic_clock::subscribe_duration(1));
        }
    }),
    ("bad-json", |_| Ok("{\"unfinished\": ".into())),
    ("deep-json", |_| {
        Ok("[".repeat(100_000) + &"]".repeat(100_000))
    }),
    // A string of `bytes` bytes, quotes included. By default, just past the default limit.
    ("huge-json", |args| {
        let mut json = "x".repeat(size(args, "bytes").unwrap_or((64 << 20) + 1));
        json.replace_range(..1, "\"");
        json.replace_range(json.len() - 1.., "\"");
        Ok(json)
    }),
    ("fail", |args| Err(text(args, "message").into())),
    // How many calls this instance has served.
    ("count", |_| {
        static CALLS: AtomicU32 = AtomicU32::new(0);
        done(CALLS.fetch_add(1, Relaxed) + 1)
    }),
    ("surroundings", |_| {
        let folders: Vec<_> = preopens::get_directories()
            .into_iter()
            .map(|(_, name)| name)
            .collect();
        let stdin = std::io::read_to_string(std::io::stdin())?;
        done(
            json!({"env": env::vars().count(), "args": env::args().count(), "stdin": stdin, "folders": folders}),
        )
    }),
    ("read-file", |args| {
        let path = text(args, "path");
        done(fs::read_to_string(path).map_err(|error| format!("{path}: {error}"))?)
    }),
    ("write-file", |args| {
        done(fs::write(text(args, "path"), text(args, "text"))?)
    }),
    ("symlink", |args| {
        let (folder, _) = preopens::get_directories().pop().ok_or("no folder")?;
        done(folder.symlink_at(text(args, "target"), text(args, "name"))?)
    }),
    // To a `port` on loopback, with a raw socket.
    ("connect", |args| {
        let port = size(args, "port").ok_or("no port")?.try_into()?;
        let address = IpSocketAddress::Ipv4(Ipv4SocketAddress {
            port,
            address: (127, 0, 0, 1),
        });
        let socket = create_tcp_socket(IpAddressFamily::Ipv4)?;
        socket.start_connect(&instance_network(), address)?;
        socket.subscribe().block();
        done(socket.finish_connect().map(drop)?)
    }),
    ("fetch", http::fetch),
    ("secret", |args| done(secret(args)?)),
    ("leak-secret", |args| {
        let secret = secret(args)?;
        host::log(Level::Warn, &format!("log {secret}"));
        println!("out {secret}");
        assert!(args["panic"] != true, "panic {secret}");
        Err(format!("failure {secret}").into())
    }),
    // Saves `bytes` bytes under `key`, and gives the size of what it then loads.
    ("note", |args| {
        let key = text(args, "key");
        host::save(key, &vec![7; size(args, "bytes").unwrap_or(0)])
            .map_err(|failure| format!("{}: {}", failure.code, failure.message))?;
        done(host::load(key).map(|note| note.len()))
    }),
    // Runs its body, and then sleeps for ever if told to `hang`.
    ("wrap", |args| {
        let result = host::run_body(&args.to_string()).map_err(|failure| failure.message)?;
        if args["hang"] == true {
            thread::sleep(Duration::from_secs(1 << 30));
        }
        Ok(result)
    }),
];

pub fn done(value: impl Into<Value>) -> Outcome {
    Ok(value.into().to_string())
}

pub fn text<'a>(args: &'a Value, key: &str) -> &'a str {
    args[key].as_str().unwrap_or_default()
}

pub fn size(args: &Value, key: &str) -> Option<usize> {
    args[key].as_u64()?.try_into().ok()
}

fn secret(args: &Value) -> Result<String, &'static str> {
    host::secret(text(args, "name")).ok_or("no such secret")
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX {
        depth
    } else {
        black_box(recurse(depth + 1)) + 1
    }
}
