//! Reads figures from the console's pages and from their CSV files.

use std::collections::BTreeMap;

use crate::harness::browser::Browser;

pub struct Export {
    pub name: String,
    pub rows: Vec<BTreeMap<String, String>>,
}

impl Export {
    /// The total of `column` over the rows that have these cells.
    pub fn sum(&self, column: &str, cells: &[(&str, &str)]) -> u64 {
        let rows = self.rows.iter().filter(|row| cells.iter().all(|(name, is)| row[*name] == *is));
        rows.filter_map(|row| row[column].parse::<u64>().ok()).sum()
    }
}

impl Browser {
    /// The page's HTML, without the data that it carries for its script.
    pub async fn rendered(&self, place: &str) -> String {
        let page = self.get(place).await;
        assert_eq!(page.status(), 200, "{place}");
        let page = page.text().await.unwrap();
        page[page.find("<main").unwrap()..page.find("</main>").unwrap()].to_owned()
    }

    /// The totals in the chart's legend. They are exact below 1,000.
    pub async fn totals(&self, place: &str) -> Vec<u64> {
        let page = self.rendered(place).await;
        let total =
            |(at, _): (usize, &str)| page[..at].rsplit('>').next().unwrap().parse().unwrap();
        page.match_indices(" in all<").map(total).collect()
    }

    pub async fn export(&self, place: &str) -> Export {
        let place = place.replace('?', "%3F").replace('&', "%26");
        let file = self.get(&format!("/charts.csv?place={place}")).await;
        assert_eq!(file.status(), 200, "{place}");
        let name = file.headers()["content-disposition"].to_str().unwrap().split('"').nth(1);
        let (name, text) = (name.unwrap().to_owned(), file.text().await.unwrap());
        let mut lines = text.lines().map(|line| line.split(',').map(str::to_owned));
        let headings = lines.next().unwrap();
        Export { name, rows: lines.map(|cells| headings.clone().zip(cells).collect()).collect() }
    }
}
