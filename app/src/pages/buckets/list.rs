//! The tables of buckets: in full on their own page, and the busiest on the overview.

use leptos::prelude::*;
use memdeck_model::buckets::Bucket;

use super::{create, hit_ratio, ops};
use crate::{
    format,
    live::{Data, Live},
    place::Page,
    ui::{Button, Column, Icon, Table, empty_state, page_header, text},
};

fn name_column(detail: fn(&Bucket) -> String) -> Column<Bucket> {
    let cell = move |bucket: Memo<Bucket>| {
        let name = bucket.get_untracked().name;
        let href = Page::Bucket(name.clone()).path();
        view! { <a class="subject" href=href>{name}</a> <small>{move || bucket.with(detail)}</small> }.into_any()
    };
    Column::new("Name", cell).by_text(|bucket| bucket.name.clone())
}

fn table(live: Live, columns: Vec<Column<Bucket>>) -> Table<Bucket> {
    let rows = live.part(|data| data.buckets.clone());
    Table { noun: "buckets", rows, id: |bucket| bucket.id.to_string(), columns }
}

pub fn busiest(live: Live) -> AnyView {
    let columns = vec![
        name_column(|bucket| bucket.tenant.clone()),
        Column::number("Ops", ops, format::rate),
        Column::number("Hit ratio", hit_ratio, format::percent),
    ];
    view! {
        {table(live, columns).plain()}
        <p class="nothing" hidden=move || live.with(|data| !data.buckets.is_empty())>"No buckets yet."</p>
    }
    .into_any()
}

fn access(bucket: &Bucket) -> String {
    let port = bucket.port.map(|port| format!(" · own port {port}")).unwrap_or_default();
    format!("Shared port{}{port}", if bucket.anonymous { ", no login needed" } else { "" })
}

fn summary(data: &Data) -> String {
    match (data.place.get("tenant"), &data.cluster) {
        (None, Some(cluster)) => format!(
            "Isolated key spaces in the cluster {} · {} of {} allocated",
            cluster.name,
            format::megabytes(cluster.allocated_mb),
            format::megabytes(cluster.memory_mb),
        ),
        (tenant, _) => {
            format!("The buckets of the tenant {}, in all clusters", tenant.unwrap_or_default())
        }
    }
}

pub fn list(live: Live) -> AnyView {
    let columns = vec![
        name_column(access),
        Column::text("Tenant", |bucket: &Bucket| bucket.tenant.clone()).optional(),
        Column::text("Application", |bucket: &Bucket| bucket.application.clone()).optional(),
        Column::number("Ops", ops, format::rate),
        Column::number("Hit ratio", hit_ratio, format::percent),
        Column::text("Copies", |bucket: &Bucket| bucket.copies.to_string())
            .class("number")
            .optional(),
        Column::number(
            "Quota",
            |bucket: &Bucket| Some(bucket.quota_mb as f64),
            |mb| format::megabytes(mb as u64),
        ),
    ];
    let words = |bucket: &Bucket| {
        format!("{} {} {} {}", bucket.name, bucket.tenant, bucket.application, access(bucket))
    };
    let add = || Button::add("Create bucket").opens(move || live.peek(create));
    let advice = "Give each application a bucket: its own keys, login, quota and charts.";
    let empty = empty_state(Icon::Bucket, "No buckets yet", advice, Some(add()));
    view! {
        {page_header("Buckets".into_any(), text(move || live.with(summary)), vec![add()])}
        <section class="card">{table(live, columns).browsable(words, empty)}</section>
    }
    .into_any()
}
