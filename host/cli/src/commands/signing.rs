use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use backstitch_bundle::{Bundle, PublicKey, SecretKey};
use backstitch_runtime::Settings;
use clap::Args;
use console::Term;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, print, print_stderr, warn};
use crate::session::Session;

const PASSWORD: &str = "BACKSTITCH_KEY_PASSWORD";

/// Make a pair of keys in minisign's format, and print the public one
#[derive(Args)]
#[command(
    after_help = "The password is asked for, or taken from BACKSTITCH_KEY_PASSWORD.\n\nExample:\n  backstitch keygen shop"
)]
pub struct KeygenCommand {
    /// Writes NAME.key and NAME.pub
    #[arg(default_value = "backstitch")]
    name: PathBuf,
    /// Leave the secret key unencrypted
    #[arg(long)]
    no_password: bool,
}

impl KeygenCommand {
    pub fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let stem = match self.name.extension().and_then(|it| it.to_str()) {
            Some("key" | "pub") => self.name.with_extension(""),
            _ => self.name,
        };
        let [secret, public] = ["key", "pub"].map(|extension| stem.with_added_extension(extension));
        let password = if self.no_password {
            None
        } else {
            new_password()?
        };
        let key = SecretKey::create(&secret, &public, password.as_deref())?;
        if password.is_none() && !self.no_password {
            warn(format!(
                "{} has no password; to give a key one, set {PASSWORD} or use a terminal",
                secret.display()
            ));
        }
        if !global.quiet {
            print_stderr(escape(&format!(
                "wrote {}, to keep secret, and {}, to share (key {})",
                secret.display(),
                public.display(),
                key.id()
            )));
        }
        print(key)?;
        Ok(Exit::Done)
    }
}

/// Sign a bundle; the signature goes beside it, in X.stitch.minisig
#[derive(Args)]
#[command(
    after_help = "The key's password is asked for, or taken from BACKSTITCH_KEY_PASSWORD.\n\nExample:\n  backstitch sign checkout.stitch --key shop.key"
)]
pub struct SignCommand {
    /// The bundle
    bundle: PathBuf,
    /// The secret key, from `backstitch keygen` or minisign
    #[arg(short, long, value_name = "FILE", default_value = "backstitch.key")]
    key: PathBuf,
}

impl SignCommand {
    pub fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let bundle = Bundle::open(&self.bundle)?;
        let ask = || {
            password("Password: ")?.with_context(|| {
                format!(
                    "{} has a password; set {PASSWORD}, or use a terminal",
                    self.key.display()
                )
            })
        };
        bundle
            .sign(&SecretKey::open(&self.key, ask)?)?
            .save(&self.bundle)?;
        if !global.quiet {
            print_stderr(escape(&format!("wrote {}.minisig", self.bundle.display())));
        }
        Ok(Exit::Done)
    }
}

/// Check a bundle's digests, and that a trusted key signed it
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch verify checkout.stitch --trust shop.pub")]
pub struct VerifyCommand {
    /// A `.stitch` file, or oci://…
    bundle: PathBuf,
    /// A public key, or its file; any one of several will do
    #[arg(long, visible_alias = "key", required = true, value_name = "KEY", value_parser = PublicKey::open)]
    trust: Vec<PublicKey>,
}

impl VerifyCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let mut settings = Settings::default();
        settings.trusted = self.trust;
        let bundle = Session::without_store(global, settings)
            .await?
            .runtime
            .loader()
            .open_bundle(&self.bundle)
            .await?;
        let (manifest, signer) = (
            bundle.manifest(),
            bundle.claimed_signer().unwrap_or_default(),
        );
        print(escape(&format!(
            "{} {} ({}) is signed by the trusted key {signer}",
            manifest.name,
            manifest.version,
            bundle.digest()
        )))?;
        Ok(Exit::Done)
    }
}

fn new_password() -> Result<Option<String>> {
    let first = password("Password (empty for none): ")?.filter(|first| !first.is_empty());
    ensure!(
        first.is_none() || first == password("Once more: ")?,
        "the passwords differ, so no key was made; try again"
    );
    Ok(first)
}

/// From the environment, or else from the terminal if there is one.
fn password(prompt: &str) -> Result<Option<String>> {
    if let Some(password) = std::env::var_os(PASSWORD) {
        return password
            .into_string()
            .ok()
            .map(Some)
            .with_context(|| format!("{PASSWORD} is not UTF-8"));
    }
    let terminal = Term::stderr();
    if !terminal.is_term() || !io::stdin().is_terminal() {
        return Ok(None);
    }
    terminal.write_str(prompt)?;
    Ok(Some(terminal.read_secure_line()?))
}
