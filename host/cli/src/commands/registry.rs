use std::path::PathBuf;

use anyhow::Result;
use backstitch_bundle::{Bundle, Reference, Registry};
use clap::Args;

use super::pack::save;
use crate::exit::Exit;
use crate::flags::{GlobalFlags, TrustFlags};
use crate::output::print;
use crate::session::Session;

/// Send a bundle and its signature to an OCI registry, and print the reference that pins it
#[derive(Args)]
#[command(
    after_help = "Passwords are those that `docker login` stored.\n\nExample:\n  backstitch push checkout.stitch oci://registry.example.com/shop/checkout:1.2.0"
)]
pub struct PushCommand {
    /// The bundle
    bundle: PathBuf,
    /// oci://HOST/NAME:TAG
    reference: String,
}

impl PushCommand {
    pub async fn run(self) -> Result<Exit> {
        let (reference, bundle) = (
            self.reference.parse::<Reference>()?,
            Bundle::open(&self.bundle)?,
        );
        Registry::new(None).push(&bundle, &reference).await?;
        print(reference.pinned(bundle.digest()))?;
        Ok(Exit::Done)
    }
}

/// Fetch a bundle and its signature from an OCI registry, and print its digest
#[derive(Args)]
#[command(
    after_help = "Passwords are those that `docker login` stored.\n\nExample:\n  backstitch pull oci://registry.example.com/shop/checkout:1.2.0 --trust shop.pub"
)]
pub struct PullCommand {
    /// oci://HOST/NAME:TAG, or oci://HOST/NAME@DIGEST, which needs no network the second time
    reference: String,
    /// The bundle to write [default: NAME.stitch, by the last part of the reference]
    #[arg(short, long, value_name = "X.stitch")]
    output: Option<PathBuf>,
    #[command(flatten)]
    trust: TrustFlags,
}

impl PullCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let reference: Reference = self.reference.parse()?;
        let session = Session::without_store(global, self.trust.settings()).await?;
        let bundle = session
            .runtime
            .loader()
            .open_bundle(reference.to_string())
            .await?;
        save(
            &bundle,
            &self
                .output
                .unwrap_or_else(|| format!("{}.stitch", reference.name()).into()),
            global,
        )
    }
}
