//! A small bookshop for several tenants, on axum and Postgres. `caching.rs` is the part to read.
//!
//! ```sh
//! cargo run --example shop -- --database-url postgres://localhost/shop \
//!     --cache 'memdeck://shop:SECRET@127.0.0.1?local=100000'
//! ```

mod caching;
mod catalog;
mod html;
mod routes;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use clap::Parser;
use memdeck_client::Cache;
use sqlx::{PgPool, postgres::PgPoolOptions};
use tokio::net::TcpListener;

use crate::caching::Caching;

const DATABASE_CONNECTIONS: u32 = 8;

/// A bookshop with generated data, which it makes at its first start
#[derive(Parser)]
#[command(name = "shop")]
struct ShopArguments {
    /// A database for the shop alone
    #[arg(long, env = "SHOP_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    database_url: String,

    /// The URL of a Memdeck bucket, or "in-process", or "none"
    #[arg(long, env = "SHOP_CACHE", hide_env_values = true, default_value = "none")]
    cache: String,

    /// Where to serve its pages
    #[arg(long, default_value = "127.0.0.1:3000", value_name = "ADDRESS")]
    listen: SocketAddr,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options: ShopArguments = ShopArguments::parse();
    let caching: Caching = match options.cache.as_str() {
        "none" => Caching::None,
        "in-process" => Caching::in_process(),
        url => Caching::Memdeck(Cache::connect(url).await?),
    };
    let database: PgPool = PgPoolOptions::new()
        .max_connections(DATABASE_CONNECTIONS)
        .test_before_acquire(false)
        .connect(&options.database_url)
        .await
        .context("cannot connect to the database")?;
    catalog::stock(&database).await.context("cannot make the shop's tables")?;

    let listener: TcpListener = TcpListener::bind(options.listen).await?;
    let router: axum::Router = routes::router(database, caching).await?;
    println!("Shop: http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, router).await?)
}
