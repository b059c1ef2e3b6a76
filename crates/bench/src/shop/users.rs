//! The shop's users, who check each book's page against the reviews acknowledged before they asked.

use std::{
    cell::Cell,
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{random, random_range};
use tokio::task::{JoinSet, LocalSet};

use super::browser::{ShopConnection, numbers_after};

pub const USERS: usize = 80;
/// As the shop's `catalog.sql` makes them.
const TENANTS: usize = 4;
const BOOKS: usize = 2500;
const REVIEWS_SHOWN: usize = 10;
const SEARCH_SHARE: f64 = 0.3;
const REVIEW_SHARE: f64 = 0.005;
const DELAY_LIMIT: Duration = Duration::from_secs(10);

/// What a book's page must show at least.
#[derive(Clone, Copy, Default)]
struct ExpectedReviews {
    reviews: u64,
    /// The id of the review acknowledged last.
    last: Option<u64>,
}

impl ExpectedReviews {
    fn is_on(self, page: &str) -> bool {
        let has_review = |id: u64| {
            let shown: Vec<u64> = numbers_after(page, "id=\"review-").collect();
            shown.contains(&id)
                || shown.iter().filter(|other| **other > id).count() == REVIEWS_SHOWN
        };
        // Both are checked, or the users would do less work for a mode whose pages are stale.
        let (is_counted, is_listed): (bool, bool) =
            (count_on(page) >= Some(self.reviews), self.last.is_none_or(has_review));
        is_counted & is_listed
    }
}

fn count_on(page: &str) -> Option<u64> {
    numbers_after(page, "data-reviews=\"").next()
}

struct BookPage {
    path: String,
    written: Cell<ExpectedReviews>,
}

/// The shop's two front ends, and its pages, the most popular first.
pub struct ShopPages {
    pub addresses: [SocketAddr; 2],
    books: Vec<BookPage>,
    searches: Vec<String>,
}

impl ShopPages {
    pub async fn read(addresses: [SocketAddr; 2]) -> Result<Self> {
        let mut browser: ShopConnection = ShopConnection::open(addresses[0]).await?;
        let links = browser.get("/shops/1").await?.split("?q=").skip(1);
        let searches: Vec<String> = (links.filter_map(|link| link.split('"').next()))
            .flat_map(|word| (1..=TENANTS).map(move |it| format!("/shops/{it}/search?q={word}")))
            .collect();
        ensure!(!searches.is_empty(), "the shop lists no subject");
        let book = |at: usize| BookPage {
            path: format!("/shops/{}/books/{}", 1 + at % TENANTS, 1 + at / TENANTS),
            written: Cell::default(),
        };
        Ok(Self { addresses, books: (0..TENANTS * BOOKS).map(book).collect(), searches })
    }
}

/// Any tenant's page n, about 1/n as often as its first.
fn popular<T>(pages: &[T]) -> &T {
    let ranks: usize = pages.len() / TENANTS;
    let rank: usize = ((ranks + 1) as f64).powf(random()) as usize;
    &pages[(rank.clamp(1, ranks) - 1) * TENANTS + random_range(0..TENANTS)]
}

#[derive(Default)]
pub struct BrowseTotals {
    pub time: Duration,
    pub response_ms: Vec<f64>,
    pub stale_pages: u64,
    pub reviews: u64,
}

impl BrowseTotals {
    pub fn add(&mut self, other: Self) {
        self.time += other.time;
        self.response_ms.extend(other.response_ms);
        self.stale_pages += other.stale_pages;
        self.reviews += other.reviews;
    }
}

/// Has a connection to each front end, as a balancer may send any request to either.
struct ShopUser {
    browsers: [ShopConnection; 2],
    pages: Rc<ShopPages>,
}

impl ShopUser {
    async fn arrive(pages: &Rc<ShopPages>) -> Result<Self> {
        let [first, second] = pages.addresses.map(ShopConnection::open);
        Ok(Self { browsers: [first.await?, second.await?], pages: Rc::clone(pages) })
    }

    async fn browse(mut self, length: Duration, writes: bool) -> Result<BrowseTotals> {
        let (mut totals, end) = (BrowseTotals::default(), Instant::now() + length);
        while let began = Instant::now()
            && began < end
        {
            let (browser, choice): (_, f64) = (&mut self.browsers[random_range(0..2)], random());
            if choice < SEARCH_SHARE {
                browser.get(popular::<String>(&self.pages.searches)).await?;
            } else if writes && choice < SEARCH_SHARE + REVIEW_SHARE {
                review(browser, popular(&self.pages.books)).await?;
                totals.reviews += 1;
            } else {
                totals.stale_pages +=
                    u64::from(!is_fresh(browser, popular(&self.pages.books)).await?);
            }
            totals.response_ms.push(began.elapsed().as_secs_f64() * 1e3);
        }
        Ok(totals)
    }

    /// The first front end comes twice, as a slow load reaches its local cache with the next read.
    async fn visit_share(mut self, share: usize) -> Result<BrowseTotals> {
        for side in [0, 1, 0] {
            for path in self.pages.searches.iter().skip(share).step_by(USERS) {
                self.browsers[side].get(path).await?;
            }
            for book in self.pages.books.iter().skip(share).step_by(USERS) {
                let page: &str = self.browsers[side].get(&book.path).await?;
                let reviews: u64 = count_on(page).context("a book's page has no rating")?;
                book.written.set(ExpectedReviews { reviews, last: None });
            }
        }
        Ok(BrowseTotals::default())
    }
}

async fn is_fresh(browser: &mut ShopConnection, book: &BookPage) -> Result<bool> {
    let written: ExpectedReviews = book.written.get();
    Ok(written.is_on(browser.get(&book.path).await?))
}

async fn review(browser: &mut ShopConnection, book: &BookPage) -> Result<()> {
    let head: &str = browser.post(&book.path, "stars=4&comment=Better+than+its+cover.").await?;
    let id: u64 = numbers_after(head, "#review-").next().context("a review got no id")?;
    book.written.set(ExpectedReviews { reviews: book.written.get().reviews + 1, last: Some(id) });
    Ok(())
}

/// Runs all users at once, each with its number.
async fn run_users<F: Future<Output = Result<BrowseTotals>> + 'static>(
    pages: &Rc<ShopPages>,
    task: impl Fn(ShopUser, usize) -> F,
) -> Result<BrowseTotals> {
    let (thread, mut users) = (LocalSet::new(), JoinSet::new());
    for number in 0..USERS {
        users.spawn_local_on(task(ShopUser::arrive(pages).await?, number), &thread);
    }
    let began: Instant = Instant::now();
    let results: Vec<Result<BrowseTotals>> = thread.run_until(users.join_all()).await;
    let mut total: BrowseTotals = BrowseTotals { time: began.elapsed(), ..BrowseTotals::default() };
    for totals in results {
        total.add(totals?);
    }
    Ok(total)
}

/// Fills the caches, and notes how many reviews each book has.
pub async fn visit_every_page(pages: &Rc<ShopPages>) -> Result<()> {
    run_users(pages, ShopUser::visit_share).await.map(drop)
}

/// Each user asks for a page as soon as the last has come.
pub async fn browse(pages: &Rc<ShopPages>, length: Duration, writes: bool) -> Result<BrowseTotals> {
    run_users(pages, |user, _| user.browse(length, writes)).await
}

/// While all browse, one more user reviews books at one front end, and reloads the page at the
/// other. Returns the times from each acknowledgement until a page with the review had arrived.
pub async fn delays_ms(pages: &Rc<ShopPages>, length: Duration) -> Result<Vec<f64>> {
    let ShopUser { mut browsers, .. } = ShopUser::arrive(pages).await?;
    let probe = async {
        let (mut delays, end): (Vec<f64>, Instant) = (Vec::new(), Instant::now() + length);
        while Instant::now() < end {
            let (book, [writer, reader]) = (popular(&pages.books), &mut browsers);
            // Makes sure that the reader's process holds the page that is about to be outdated.
            is_fresh(reader, book).await?;
            is_fresh(reader, book).await?;
            review(writer, book).await?;
            let (written, began): (ExpectedReviews, Instant) = (book.written.get(), Instant::now());
            while !written.is_on(reader.get(&book.path).await?) && began.elapsed() < DELAY_LIMIT {}
            delays.push(began.elapsed().as_secs_f64() * 1e3);
            browsers.reverse();
        }
        Ok(delays)
    };
    Ok(tokio::try_join!(probe, browse(pages, length, true))?.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_stale_if_its_rating_or_its_list_lacks_a_review() {
        let page = |count: u64, ids: std::ops::Range<u64>| {
            let items: String = ids.map(|id| format!("<li id=\"review-{id}\">")).collect();
            format!("<h2 data-reviews=\"{count}\">{items}")
        };
        let written = ExpectedReviews { reviews: 30, last: Some(50) };
        assert!(written.is_on(&page(30, 41..51)));
        assert!(written.is_on(&page(40, 51..61)), "newer reviews have pushed it off the page");
        assert!(!written.is_on(&page(29, 41..51)));
        assert!(!written.is_on(&page(30, 40..50)));
        assert!(!written.is_on(&page(30, 51..53)));
        assert!(!ExpectedReviews::default().is_on("an error"));
    }
}
