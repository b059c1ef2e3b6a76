//! The shop's queries. Each is served by an index of `catalog.sql`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlx::{FromRow, PgPool, PgTransaction, Result, query, query_as, query_scalar, raw_sql};

#[derive(Deserialize, FromRow, Serialize)]
pub struct Book {
    pub id: i32,
    pub title: String,
    pub blurb: String,
    pub cents: i32,
}

#[derive(Deserialize, FromRow, Serialize)]
pub struct Review {
    pub id: i64,
    pub stars: i32,
    pub comment: String,
}

#[derive(Clone, Copy, Deserialize, FromRow, Serialize)]
pub struct Rating {
    pub reviews: i64,
    pub stars: Option<f64>,
}

/// Makes the tables and their data, unless they are there.
pub async fn stock(database: &PgPool) -> Result<()> {
    let mut change: PgTransaction = database.begin().await?;
    // Front ends may start together.
    raw_sql("SELECT pg_advisory_xact_lock(2010)").execute(&mut *change).await?;
    if query_scalar("SELECT to_regclass('reviews') IS NULL").fetch_one(&mut *change).await? {
        raw_sql(include_str!("catalog.sql")).execute(&mut *change).await?;
        change.commit().await?;
        raw_sql("VACUUM ANALYZE books, reviews").execute(database).await?;
    }
    Ok(())
}

pub async fn tenants(database: &PgPool) -> Result<Vec<(i32, String)>> {
    query_as("SELECT id, name FROM tenants").fetch_all(database).await
}

pub async fn subjects(database: &PgPool) -> Result<Vec<String>> {
    query_scalar("SELECT word FROM subjects ORDER BY word").fetch_all(database).await
}

/// The ten best matches.
pub async fn search(database: &PgPool, tenant: i32, words: &str) -> Result<Arc<[Book]>> {
    let sql: &str = "SELECT id, title, blurb, cents
        FROM books, websearch_to_tsquery('english', $2) AS wanted
        WHERE tenant = $1 AND words @@ wanted ORDER BY ts_rank(words, wanted) DESC, id LIMIT 10";
    Ok(query_as(sql).bind(tenant).bind(words).fetch_all(database).await?.into())
}

pub async fn book(database: &PgPool, tenant: i32, book: i32) -> Result<Option<Arc<Book>>> {
    let sql: &str = "SELECT id, title, blurb, cents FROM books WHERE tenant = $1 AND id = $2";
    Ok(query_as(sql).bind(tenant).bind(book).fetch_optional(database).await?.map(Arc::new))
}

/// The ten newest.
pub async fn reviews(database: &PgPool, tenant: i32, book: i32) -> Result<Arc<[Review]>> {
    let sql: &str = "SELECT id, stars, comment FROM reviews
        WHERE tenant = $1 AND book = $2 ORDER BY id DESC LIMIT 10";
    Ok(query_as(sql).bind(tenant).bind(book).fetch_all(database).await?.into())
}

pub async fn rating(database: &PgPool, tenant: i32, book: i32) -> Result<Rating> {
    let sql: &str = "SELECT count(*) AS reviews, avg(stars)::float8 AS stars FROM reviews
        WHERE tenant = $1 AND book = $2";
    query_as(sql).bind(tenant).bind(book).fetch_one(database).await
}

/// Returns the review's id, or None if there is no such book.
pub async fn add_review(
    database: &PgPool,
    tenant: i32,
    book: i32,
    stars: i32,
    comment: &str,
) -> Result<Option<i64>> {
    let sql: &str = "INSERT INTO reviews (tenant, book, stars, comment)
        SELECT tenant, id, $3, $4 FROM books WHERE tenant = $1 AND id = $2 RETURNING id";
    let insert = query_scalar(sql).bind(tenant).bind(book).bind(stars).bind(comment);
    insert.fetch_optional(database).await
}

/// Takes a tenth off each of the tenant's prices.
pub async fn lower_prices(database: &PgPool, tenant: i32) -> Result<()> {
    let sql: &str = "UPDATE books SET cents = cents * 9 / 10 WHERE tenant = $1";
    query(sql).bind(tenant).execute(database).await.map(drop)
}
