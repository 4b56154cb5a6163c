use anyhow::Result;
use backstitch_server::timestamp;
use clap::{Args, Subcommand};
use serde_json::json;

use super::tenant::admin;
use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, local_time, print, print_json, table};

/// Add, list and revoke the tokens of a server's tenants
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch token add acme --read-only --label support")]
pub struct TokenCommand {
    #[command(subcommand)]
    action: TokenAction,
}

#[derive(Subcommand)]
enum TokenAction {
    /// Make a token, and print it, once
    Add {
        tenant: String,
        /// It can look, and change nothing
        #[arg(long)]
        read_only: bool,
        /// What it is for, to know it by in lists
        #[arg(
            long,
            value_name = "TEXT",
            default_value = "",
            hide_default_value = true
        )]
        label: String,
    },
    /// List the tokens of one tenant, or of all
    List {
        tenant: Option<String>,
        /// Print a JSON list
        #[arg(long)]
        json: bool,
    },
    /// End a token, on every node at once
    Revoke {
        /// Its id, as `token list` shows it, or the token itself
        id: String,
    },
}

impl TokenCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let admin = admin(global).await?;
        match self.action {
            TokenAction::Add {
                tenant,
                read_only,
                label,
            } => print(admin.add_token(&tenant, &label, read_only).await?)?,
            TokenAction::Revoke { id } => admin.revoke_token(&id).await?,
            TokenAction::List { tenant, json: true } => {
                let tokens = admin.tokens(tenant.as_deref()).await?.into_iter().map(|token| {
                    json!({"id": token.id, "tenant": token.tenant, "read_only": token.is_read_only, "label": token.label, "created": timestamp(token.created)})
                });
                print_json(&tokens.collect::<Vec<_>>())?;
            }
            TokenAction::List {
                tenant,
                json: false,
            } => {
                let rows = admin
                    .tokens(tenant.as_deref())
                    .await?
                    .into_iter()
                    .map(|token| {
                        let access = if token.is_read_only {
                            "read-only"
                        } else {
                            "full"
                        };
                        [
                            escape(&token.id),
                            escape(&token.tenant),
                            access.into(),
                            local_time(timestamp(token.created).into()),
                            escape(&token.label),
                        ]
                    });
                let header = ["ID", "TENANT", "ACCESS", "MADE", "LABEL"].map(String::from);
                print(table(&[header].into_iter().chain(rows).collect::<Vec<_>>()).join("\n"))?;
            }
        }
        Ok(Exit::Done)
    }
}
