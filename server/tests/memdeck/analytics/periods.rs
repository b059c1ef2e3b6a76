//! A total covers exactly its period, on the page, in its CSV and in the API.

use chrono::{DateTime, Datelike};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::ranges::{report, text};
use crate::prelude::*;

const DAY: i64 = 86_400;

/// Unix times, each with a number of sets.
type Traffic = Vec<(i64, u64)>;

fn at(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(seconds, 0).unwrap()
}

/// The finest sample that is sure to be kept of a time.
fn finest(then: i64) -> i64 {
    match Utc::now().timestamp() - then {
        ..3600 => 1,
        age if age < 14 * DAY => 60,
        _ => 3600,
    }
}

/// From `least` to `most`, and as often short as long.
fn length(random: &mut StdRng, least: i64, most: i64) -> i64 {
    random.random_range((least as f64).ln()..(most as f64).ln()).exp() as i64
}

async fn check(
    (memdeck, browser): (&Memdeck, &Browser),
    [subject, page]: [&str; 2],
    (range, until): (i64, i64),
    traffic: &Traffic,
) {
    let place = format!("{page}?metric=sets&range={range}s&until={until}");
    let path = format!("{subject}/stats?range={range}s&to={}", text(at(until)));
    let series = memdeck.api.read(&path).await;
    let [from, to] = ["from", "to"].map(|end| time(&series[end]).timestamp());
    assert!((0..finest(until - range)).contains(&(until - range - from)), "{place}: from {from}");
    assert!((0..finest(until)).contains(&(to - until)), "{place}: to {to}");
    let points = series["points"].list();
    assert!(points.iter().all(|it| (from..to).contains(&time(&it["at"]).timestamp())), "{place}");

    let inside = traffic.iter().filter(|(at, _)| (from..to).contains(at));
    let sent: u64 = inside.map(|(_, sets)| sets).sum();
    let export = browser.export(&place).await;
    let shown: u64 = browser.totals(&place).await.iter().sum();
    assert_eq!([shown, export.sum("sets", &[]), sum(points, "sets")], [sent; 3], "{place}");
    let [from, to] = [from, to].map(|end| at(end).format("%Y%m%dT%H%M%SZ"));
    assert!(export.name.ends_with(&format!("-{from}-{to}.csv")), "{}", export.name);
}

#[tokio::test]
async fn for_random_periods_the_page_its_csv_and_the_api_agree_with_the_traffic() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let browser = Browser::of(&memdeck, "reader", Role::Viewer, None).await;
    let (site, random) = ((&memdeck, &browser), &mut StdRng::seed_from_u64(1));
    let subjects = [["/buckets/shop"; 2], ["/nodes/1"; 2], ["/clusters/default", "/analytics"]];

    // Real traffic, with an end of a period in each pause.
    let (mut traffic, mut ends): (Traffic, Vec<i64>) = Default::default();
    for sets in [3, 20, 50] {
        client.set_many("k", sets as usize, "v");
        traffic.push((Utc::now().timestamp(), sets));
        let sampled = async || {
            let [a, b] = ["/buckets/shop", "/nodes/1"].map(|it| memdeck.await_samples(it));
            let (of_bucket, of_node) = tokio::join!(a, b);
            [of_bucket, of_node].map(|points| time(&points.last().unwrap()["at"]).timestamp())
        };
        ends.push(sampled().await.into_iter().max().unwrap() + 1);
        sampled().await;
    }
    for subject in subjects {
        let ranges = [DAY, 7 * DAY, 30 * DAY, length(random, 60, 300 * DAY)];
        let periods = ranges.map(|range| (range, ends[random.random_range(..2_usize)]));
        for period in periods.into_iter().chain([(ends[1] - ends[0], ends[1])]) {
            check(site, subject, period, &traffic).await;
        }
    }

    // The past, as a gateway reports it, on both sides of each end.
    let mut periods: Vec<(i64, i64)> = Vec::new();
    let mut past: Traffic = Vec::new();
    for _ in 0..20 {
        let (range, until) =
            (length(random, 10, 90 * DAY), ends[0] - length(random, 600, 90 * DAY));
        periods.push((range, until));
        let times = [until - range - 1, until - range, until - 1, until, until + 180];
        past.extend(times.map(|at| (at, random.random_range(1..=8))));
    }
    for (index, (then, sets)) in past.iter().enumerate() {
        report(&memdeck, &format!("edge-{index}"), at(*then), json!({"sets": sets})).await;
    }
    traffic.extend(past);
    for period in periods {
        check(site, subjects[0], period, &traffic).await;
    }

    for range in ["5m", "1h", "6h", "7d", "30d", "365d"] {
        let place = format!("/buckets/shop?metric=sets&range={range}");
        let sent = async || {
            let series = memdeck.api.get(&format!("/buckets/shop/stats?range={range}")).await.body;
            let inside = traffic.iter().filter(|(then, _)| at(*then) >= time(&series["from"]));
            let sent: u64 = inside.map(|(_, sets)| sets).sum();
            assert_eq!(sum(series["points"].list(), "sets"), sent, "{range}");
            sent
        };
        // The start moves on between the calls.
        let most = sent().await;
        let found =
            [browser.totals(&place).await[0], browser.export(&place).await.sum("sets", &[])];
        let least = sent().await;
        assert!(found.iter().all(|it| (least..=most).contains(it)), "{range}: {found:?} of {most}");
    }

    let last_year = at(ends[0] - 366 * DAY);
    let page = browser.rendered(&format!("/analytics?until={}", last_year.timestamp())).await;
    assert!(page.contains(&format!(" {}, ", last_year.year())), "{page}");
}

/// The figure and the time of the overview's tile for ops.
async fn ops_tile(browser: &Browser, query: &str) -> [String; 2] {
    let page = browser.rendered(&format!("/?{query}")).await;
    let tile = page.split("data-metric=\"ops\"").nth(1).unwrap();
    ["figure", "time"].map(|class| {
        let element = tile.split(&format!("class=\"{class}\">")).nth(1).unwrap();
        element.split('<').next().unwrap().to_owned()
    })
}

#[tokio::test]
async fn a_tile_is_live_at_every_range_and_says_which_time_it_is_of() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let browser = Browser::of(&memdeck, "reader", Role::Viewer, None).await;
    let mut direct = Client::connect(nodes[0].port());
    (0..500).for_each(|_| drop(direct.get("k")));
    memdeck.await_samples(CLUSTER).await;
    let check = async || ops_tile(&browser, "range=1m").await[0] == "0/s";
    until("the traffic is ten seconds past", check).await;
    for range in ["1h", "6h", "30d"] {
        assert_eq!(ops_tile(&browser, &format!("range={range}")).await, ["0/s", "Last 10 s"]);
    }

    let until = time(&memdeck.points(CLUSTER, "5m").await.last().unwrap()["at"]);
    let path = format!("/clusters/default/stats?range=6h&to={}", text(until));
    let points: Vec<Value> = memdeck.api.get(&path).await.body["points"].list().clone();
    let average = memdeck_model::format::rate(500.0 / sum(&points, "seconds") as f64);
    let fixed = format!("range=6h&until={}", until.timestamp());
    assert_eq!(ops_tile(&browser, &fixed).await, [&average, "Period's average"]);
    let page = browser.rendered(&format!("/?{fixed}")).await;
    assert_eq!(page.matches("class=\"time\">Now<").count(), 2, "health and memory are live");
}
