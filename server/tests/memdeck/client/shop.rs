//! The example shop, with two front ends on one database and one bucket.

use std::path::Path;

use super::Fixture;
use crate::prelude::*;

struct FrontEnd {
    url: String,
    _run: Run,
}

impl FrontEnd {
    async fn start(database: &PrivatePostgres, cache: &str) -> Self {
        let program = Path::new(BINARY).with_file_name("examples").join("shop");
        assert!(program.exists(), "build the shop first: cargo build --workspace --all-targets");
        let mut run = Run::of(&program, |command| {
            command.env("SHOP_DATABASE_URL", database.url()).env("SHOP_CACHE", cache);
            command.args(["--listen", "127.0.0.1:0"])
        });
        Self { url: run.printed("Shop:").await, _run: run }
    }

    /// With a form, it is a POST. Redirects are followed.
    async fn ask(&self, path: &str, form: Option<&str>) -> (u16, String) {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let url = format!("{}{path}", self.url);
        let request = match form {
            Some(form) => (client.post(url).body(form.to_owned()))
                .header("content-type", "application/x-www-form-urlencoded"),
            None => client.get(url),
        };
        let response = request.send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    async fn page(&self, path: &str) -> String {
        let (status, page) = self.ask(path, None).await;
        assert_eq!(status, 200, "{page}");
        page
    }
}

#[tokio::test]
async fn what_one_front_end_writes_the_others_show_and_the_shop_outlives_its_cache() {
    let (fixture, database) = (Fixture::start().await, PrivatePostgres::temporary().unwrap());
    let writer = FrontEnd::start(&database, &fixture.url(&[fixture.ports[0]], "")).await;
    let reader = FrontEnd::start(&database, &fixture.url(&[fixture.ports[1]], "")).await;
    let hybrid = FrontEnd::start(&database, &fixture.url(&[fixture.ports[1]], "local=100")).await;
    let (book, search, neighbour) =
        ("/shops/1/books/7", "/shops/1/search?q=otter", "/shops/2/search?q=otter");
    assert_eq!(reader.page(book).await, hybrid.page(book).await);

    let (_, reviewed) = writer.ask(book, Some("stars=4&comment=%3Cb%3EGood")).await;
    assert!(reviewed.contains("★★★★ &#60;b&#62;Good"), "{reviewed}");
    assert_eq!(reader.page(book).await, reviewed);
    until("the local cache follows", async || hybrid.page(book).await == reviewed).await;

    let before = [reader.page(search).await, reader.page(neighbour).await];
    assert_eq!(writer.ask("/shops/1/sale", Some("")).await.0, 200);
    assert_ne!(reader.page(search).await, before[0]);
    assert_eq!(reader.page(neighbour).await, before[1]);

    for (path, form, status) in [
        (book, Some("stars=6&comment=x"), 422),
        (book, Some("stars=1&comment=%00"), 422),
        ("/shops/1/books/0", Some("stars=1&comment=x"), 404),
        ("/shops/9", None, 404),
    ] {
        assert_eq!(writer.ask(path, form).await.0, status, "{path} {form:?}");
    }

    let on_sale = reader.page(book).await;
    drop(fixture);
    assert_eq!(reader.page(book).await, on_sale);
}
