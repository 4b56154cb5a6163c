//! Lists the files under `embedded`, following its links into the SDKs.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=embedded");
    let mut files = Vec::new();
    list("embedded", &mut files)?;
    files.sort();
    let mut code = String::from("&[");
    for path in files {
        let name = path.trim_start_matches("embedded/").trim_end_matches(".in");
        let text = format!(r#"include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", {path:?}))"#);
        writeln!(code, "({name:?}, {text}),").expect("a string takes any write");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));
    fs::write(out.join("embedded.rs"), code + "]")
}

fn list(path: &str, files: &mut Vec<String>) -> io::Result<()> {
    if !Path::new(path).is_dir() {
        files.push(path.into());
        return Ok(());
    }
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        // A name that tools would act on where it lies, such as `Cargo.toml`, ends in `.in`.
        let is_litter = name == "__pycache__" || name.starts_with('.') && !name.ends_with(".in");
        let is_sdk_test = path.starts_with("embedded/sdk") && name.ends_with("_test.go");
        if !is_litter && !is_sdk_test {
            list(&format!("{path}/{name}"), files)?;
        }
    }
    Ok(())
}
