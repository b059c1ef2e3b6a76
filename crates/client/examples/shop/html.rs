//! The shop's pages.

use std::fmt::{self, Display, Write};

use axum::response::Html;

use crate::{
    caching::Storefront,
    catalog::{Book, Rating, Review},
};

const STYLE: &str = "body{font:1rem/1.5 system-ui;max-width:42rem;margin:2rem auto;padding:0 1rem}\
    header{display:flex;flex-wrap:wrap;gap:1rem;justify-content:space-between}\
    li{margin:.5rem 0}textarea{display:block;width:100%;margin:.5rem 0}";

pub fn front<'a>(tenants: impl Iterator<Item = &'a Storefront>) -> Html<String> {
    let link = |it: &Storefront| format!("<li><a href=\"/shops/{}\">{}</a>", it.id, Text(&it.name));
    page("Bookshops", None, &format!("<ul>{}</ul>", tenants.map(link).collect::<String>()))
}

pub fn home(tenant: &Storefront, subjects: &[String]) -> Html<String> {
    let id: i32 = tenant.id;
    let link = |word: &String| format!("<a href=\"/shops/{id}/search?q={0}\">{0}</a> ", Text(word));
    let body: String = format!(
        "<p>{}<form method=post action=\"/shops/{id}/sale\"><button>Lower all prices</button></form>",
        subjects.iter().map(link).collect::<String>(),
    );
    page("Subjects", Some(tenant), &body)
}

pub fn results(tenant: &Storefront, words: &str, books: &[Book]) -> Html<String> {
    let item = |book: &Book| {
        let (title, blurb, price) = (Text(&book.title), Text(&book.blurb), Price(book.cents));
        let (tenant, book): (i32, i32) = (tenant.id, book.id);
        format!("<li><a href=\"/shops/{tenant}/books/{book}\">{title}</a>, {price}<br>{blurb}")
    };
    let body: String = match books {
        [] => "<p>No book matches.".to_owned(),
        _ => format!("<ol>{}</ol>", books.iter().map(item).collect::<String>()),
    };
    page(&format!("Books on {words}"), Some(tenant), &body)
}

pub fn book(tenant: &Storefront, book: &Book, rating: Rating, reviews: &[Review]) -> Html<String> {
    let item = |Review { id, stars, comment }: &Review| {
        format!("<li id=\"review-{id}\">{} {}", "★".repeat(*stars as usize), Text(comment))
    };
    let body: String = format!(
        "<p>{}<p>{}<h2 data-reviews=\"{2}\">Reviews: {2}{3}</h2><ul>{4}</ul><form method=post>\
         <label>Stars <input name=stars type=number min=1 max=5 value=5></label>\
         <textarea name=comment aria-label=Comment required></textarea>\
         <button>Add a review</button></form>",
        Text(&book.blurb),
        Price(book.cents),
        rating.reviews,
        rating.stars.map(|stars| format!(", with {stars:.1} stars")).unwrap_or_default(),
        reviews.iter().map(item).collect::<String>(),
    );
    page(&book.title, Some(tenant), &body)
}

fn page(title: &str, tenant: Option<&Storefront>, body: &str) -> Html<String> {
    let header = |Storefront { id, name, .. }: &Storefront| {
        format!(
            "<header><a href=\"/shops/{id}\">{}</a><form action=\"/shops/{id}/search\">\
             <input name=q aria-label=Words> <button>Search</button></form></header>",
            Text(name),
        )
    };
    Html(format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>{0}</title>\
         <meta name=viewport content=\"width=device-width\"><style>{STYLE}</style>{1}<h1>{0}</h1>{body}",
        Text(title),
        tenant.map(header).unwrap_or_default(),
    ))
}

struct Price(i32);

impl Display for Price {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "€{}.{:02}", self.0 / 100, self.0 % 100)
    }
}

/// Shows as text, whatever it holds.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter: char| match letter {
            '<' | '>' | '&' | '"' | '\'' => write!(out, "&#{};", u32::from(letter)),
            _ => out.write_char(letter),
        })
    }
}
