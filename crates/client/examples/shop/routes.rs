//! The shop's routes: what each page reads, and what each write invalidates.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Form, Json, Router,
    extract::{Path, Query, State},
    http::StatusCode,
    response::{Html, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use serde::Deserialize;
use serde_json::{Value, json};
use sqlx::PgPool;

use crate::{
    caching::{Caching, Storefront},
    catalog::{self, Book},
    html,
};

const MAX_TEXT_BYTES: usize = 2000;

struct Shop {
    database: PgPool,
    caching: Caching,
    tenants: BTreeMap<i32, Storefront>,
    subjects: Vec<String>,
}

impl Shop {
    fn tenant(&self, id: i32) -> Result<&Storefront, ShopError> {
        self.tenants.get(&id).ok_or(ShopError::NoSuch("shop"))
    }
}

pub async fn router(database: PgPool, caching: Caching) -> sqlx::Result<Router> {
    let tenant =
        |(id, name): (i32, String)| (id, Storefront { id, name, caching: caching.for_tenant(id) });
    let shop: Shop = Shop {
        tenants: catalog::tenants(&database).await?.into_iter().map(tenant).collect(),
        subjects: catalog::subjects(&database).await?,
        database,
        caching,
    };
    Ok(Router::new()
        .route("/", get(front))
        .route("/stats", get(stats))
        .route("/shops/{tenant}", get(home))
        .route("/shops/{tenant}/search", get(search))
        .route("/shops/{tenant}/sale", post(sale))
        .route("/shops/{tenant}/books/{book}", get(book).post(review))
        .with_state(Arc::new(shop)))
}

type ShopPage = Result<Html<String>, ShopError>;

async fn front(State(shop): State<Arc<Shop>>) -> Html<String> {
    html::front(shop.tenants.values())
}

async fn home(State(shop): State<Arc<Shop>>, Path(tenant): Path<i32>) -> ShopPage {
    Ok(html::home(shop.tenant(tenant)?, &shop.subjects))
}

#[derive(Deserialize)]
struct Search {
    q: String,
}

async fn search(
    State(shop): State<Arc<Shop>>,
    Path(id): Path<i32>,
    Query(Search { q }): Query<Search>,
) -> ShopPage {
    let (tenant, words): (&Storefront, &str) = (shop.tenant(id)?, checked(&q)?);
    let load = || catalog::search(&shop.database, id, words);
    let books: Arc<[Book]> = tenant.caching.cached("search", id, words, load).await?;
    Ok(html::results(tenant, words, &books))
}

async fn book(State(shop): State<Arc<Shop>>, Path((id, book)): Path<(i32, i32)>) -> ShopPage {
    let (tenant, input): (&Storefront, String) = (shop.tenant(id)?, book.to_string());
    let (caching, database): (&Caching, &PgPool) = (&tenant.caching, &shop.database);
    let (book, rating, reviews) = tokio::try_join!(
        caching.cached("book", id, &input, || catalog::book(database, id, book)),
        caching.cached("rating", id, &input, || catalog::rating(database, id, book)),
        caching.cached("reviews", id, &input, || catalog::reviews(database, id, book)),
    )?;
    let book: Arc<Book> = book.ok_or(ShopError::NoSuch("book"))?;
    Ok(html::book(tenant, &book, rating, &reviews))
}

#[derive(Deserialize)]
struct NewReview {
    stars: i32,
    comment: String,
}

async fn review(
    State(shop): State<Arc<Shop>>,
    Path((id, book)): Path<(i32, i32)>,
    Form(NewReview { stars, comment }): Form<NewReview>,
) -> Result<Redirect, ShopError> {
    let (caching, input): (&Caching, String) = (&shop.tenant(id)?.caching, book.to_string());
    if !(1..=5).contains(&stars) {
        return Err(ShopError::Invalid("A review gives 1 to 5 stars.".to_owned()));
    }
    let added = catalog::add_review(&shop.database, id, book, stars, checked(&comment)?).await?;
    let review: i64 = added.ok_or(ShopError::NoSuch("book"))?;
    // After the commit, or a load in between would store the old value again.
    tokio::try_join!(caching.forget("rating", id, &input), caching.forget("reviews", id, &input))?;
    Ok(Redirect::to(&format!("/shops/{id}/books/{book}#review-{review}")))
}

async fn sale(State(shop): State<Arc<Shop>>, Path(id): Path<i32>) -> Result<Redirect, ShopError> {
    let tenant: &Storefront = shop.tenant(id)?;
    catalog::lower_prices(&shop.database, id).await?;
    tenant.caching.forget_tenant(id).await?;
    Ok(Redirect::to(&format!("/shops/{id}")))
}

async fn stats(State(shop): State<Arc<Shop>>) -> Json<Value> {
    let stats: memdeck_client::Stats = shop.caching.stats();
    Json(json!({
        "reads": stats.reads(),
        "round_trips": stats.round_trips,
        "local_in_use": stats.local_in_use,
    }))
}

fn checked(text: &str) -> Result<&str, ShopError> {
    if text.len() > MAX_TEXT_BYTES || text.contains('\0') {
        let rule: String = format!("A text has at most {MAX_TEXT_BYTES} bytes, and no zero byte.");
        return Err(ShopError::Invalid(rule));
    }
    Ok(text.trim())
}

#[derive(Debug, thiserror::Error)]
enum ShopError {
    #[error("There is no such {0}.")]
    NoSuch(&'static str),
    #[error("{0}")]
    Invalid(String),
    #[error("The database failed: {0}")]
    Database(#[from] sqlx::Error),
    #[error("The change is saved, but may take two minutes to show: {0}")]
    Cache(#[from] memdeck_client::Error),
}

impl IntoResponse for ShopError {
    fn into_response(self) -> Response {
        let status: StatusCode = match self {
            Self::NoSuch(_) => StatusCode::NOT_FOUND,
            Self::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Database(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Cache(_) => StatusCode::ACCEPTED,
        };
        (status, self.to_string()).into_response()
    }
}
