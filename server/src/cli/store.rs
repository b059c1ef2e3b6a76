//! The flags of the commands that go straight to a control server's database.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, builder::BoolishValueParser};
use memdeck_model::names::Secret;

/// Where a control server keeps its state.
#[derive(Args)]
pub struct StoreArguments {
    /// The control server's data folder
    /// [default: $XDG_DATA_HOME/memdeck, or ~/.local/share/memdeck]
    #[arg(long, env = "MEMDECK_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// The control server's Postgres server, if it has no private one. Without it, DATABASE_URL counts
    #[arg(long, env = "MEMDECK_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    database_url: Option<Secret>,

    /// The control server is the demo
    #[arg(long, env = "MEMDECK_DEMO", value_parser = BoolishValueParser::new())]
    demo: bool,
}

impl StoreArguments {
    /// None for a private Postgres, which the demo always has.
    pub fn database_url(&self) -> Result<Option<Secret>> {
        Ok(super::secrets::database_url(self.database_url.as_ref())?.filter(|_| !self.demo))
    }

    /// The control server's own folder within the data folder, if it has one.
    pub fn part(&self) -> Option<&'static str> {
        self.demo.then_some("demo")
    }
}

#[derive(Args)]
pub struct ResetArguments {
    /// Whose password it is. A disabled user is enabled
    #[arg(long, env = "MEMDECK_USER", default_value = "admin", value_name = "NAME")]
    pub user: String,

    /// The console's address, for the link
    #[arg(long, env = "MEMDECK_CONSOLE", default_value = "http://127.0.0.1:8080")]
    #[arg(value_name = "URL")]
    pub console: String,

    #[command(flatten)]
    pub store: StoreArguments,
}

#[derive(Args)]
pub struct ResetKeyArguments {
    /// A line for each node that has a login: ADDRESS USER:PASSWORD. The address * stands for
    /// every other node that lost its own. To mend a mistyped login, run it again with that address
    #[arg(long, env = "MEMDECK_NODE_LOGINS", value_name = "FILE")]
    pub node_logins: Option<PathBuf>,

    /// Give up the credentials that the key does not open, and make a key if there is none. Without
    /// it, they are only listed
    #[arg(long, env = "MEMDECK_DISCARD", value_parser = BoolishValueParser::new())]
    pub discard: bool,

    #[command(flatten)]
    pub store: StoreArguments,
}

#[derive(Args)]
pub struct BackupArguments {
    /// The file to make, such as memdeck.tar.gz
    pub file: PathBuf,

    #[command(flatten)]
    pub store: StoreArguments,
}

#[derive(Args)]
pub struct RestoreArguments {
    /// A file that `memdeck backup` has made
    pub file: PathBuf,

    /// Replace the Memdeck in the database, and the key in the data folder
    #[arg(long, env = "MEMDECK_REPLACE", value_parser = BoolishValueParser::new())]
    pub replace: bool,

    #[command(flatten)]
    pub store: StoreArguments,
}
