//! Checks that a file is a plugin, before any time is spent compiling it.

use wasmparser::{Chunk, Parser, Payload};

use super::error::LoadError;

const PACKAGE: &str = "backstitch:plugin/";
const STEP: &str = "backstitch:plugin/step";

/// Checks that `bytes` is a component of the plugin world, and lists its imports.
pub(crate) fn check(bytes: &[u8]) -> Result<Vec<String>, LoadError> {
    if Parser::is_core_wasm(bytes) {
        return Err(LoadError::CoreModule);
    }
    if !Parser::is_component(bytes) {
        return Err(LoadError::NotWasm {
            found: identify(bytes),
        });
    }
    let (imports, exports) = names(bytes).map_err(LoadError::Invalid)?;
    for name in exports
        .iter()
        .chain(&imports)
        .filter(|name| name.starts_with(PACKAGE))
    {
        let version = name.split_once('@').map_or("", |(_, version)| version);
        if !version.starts_with("1.") || version.contains('-') {
            return Err(LoadError::UnsupportedVersion {
                found: name.clone(),
            });
        }
    }
    if !exports
        .iter()
        .any(|name| name.split('@').next() == Some(STEP))
    {
        return Err(LoadError::WrongWorld { exports });
    }
    Ok(imports)
}

/// The outermost component's imports and exports.
fn names(mut bytes: &[u8]) -> Result<(Vec<String>, Vec<String>), String> {
    let (mut imports, mut exports) = (Vec::new(), Vec::new());
    let mut parser = Parser::new(0);
    let cut_short = || "the file is cut short".to_owned();
    let malformed = |error: wasmparser::BinaryReaderError| error.to_string();
    loop {
        let Chunk::Parsed { consumed, payload } = parser.parse(bytes, true).map_err(malformed)?
        else {
            return Err(cut_short());
        };
        bytes = &bytes[consumed..];
        match payload {
            Payload::ComponentImportSection(section) => {
                for import in section {
                    imports.push(import.map_err(malformed)?.name.name.to_owned());
                }
            }
            Payload::ComponentExportSection(section) => {
                for export in section {
                    exports.push(export.map_err(malformed)?.name.name.to_owned());
                }
            }
            Payload::ModuleSection {
                unchecked_range, ..
            }
            | Payload::ComponentSection {
                unchecked_range, ..
            } => {
                bytes = bytes.get(unchecked_range.len()..).ok_or_else(cut_short)?;
            }
            Payload::End(_) => return Ok((imports, exports)),
            _ => {}
        }
    }
}

fn identify(bytes: &[u8]) -> &'static str {
    let start = &bytes[..bytes.len().min(64)];
    match start {
        [] => "an empty file",
        [0, b'a', b's', b'm', ..] => "WebAssembly with an unknown or incomplete header",
        [0x7f, b'E', b'L', b'F', ..] => "native or precompiled code",
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => "a compressed archive",
        _ if start.starts_with(b"version https://git-lfs") => "a Git LFS pointer",
        _ if start
            .iter()
            .all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace()) =>
        {
            "text"
        }
        _ => "binary data that is not WebAssembly",
    }
}
