//! The tables of buckets: in full on their own page, and the busiest on the overview.

use leptos::prelude::*;
use memdeck_model::{buckets::Bucket, people::Permission::ManageBuckets};

use super::{create, hit_ratio, limits::mode_badge, ops};
use crate::{
    format,
    live::{Data, Live},
    pages::memory,
    place::Page,
    ui::{Button, Column, Icon, Table, empty_state, page_header, text},
};

fn name_column(detail: fn(&Bucket) -> String) -> Column<Bucket> {
    let cell = move |bucket: Memo<Bucket>| {
        let name = bucket.get_untracked().name;
        let href = Page::Bucket(name.clone()).href();
        view! {
            <div class="titled"><a class="subject" href=href>{name}</a> {mode_badge(bucket)}</div>
            <small>{move || bucket.with(detail)}</small>
        }
        .into_any()
    };
    Column::new("Name", cell).by_text(|bucket| bucket.name.clone())
}

fn table(live: Live, columns: Vec<Column<Bucket>>) -> Table<Bucket> {
    let rows = live.part(|data| data.buckets.clone());
    Table { noun: "buckets", rows, id: |bucket| bucket.id.to_string(), columns }
}

pub fn busiest(live: Live) -> AnyView {
    let mut columns = vec![
        name_column(|bucket| bucket.tenant.clone()),
        Column::number("Ops", ops, format::rate),
        Column::number("Hit ratio", hit_ratio, format::percent),
    ];
    let [.., used] = memory::columns(|bucket: &Bucket| (bucket.usage, bucket.quota_mb));
    columns.push(used.optional());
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
    let of = |allocated_mb: u64, room_mb: u64| {
        format!(
            " · {} of {} allocated",
            format::megabytes(allocated_mb),
            format::megabytes(room_mb)
        )
    };
    match (data.place.get("application"), data.tenants.first(), &data.cluster) {
        (Some(name), ..) => format!("The buckets of the application {name}, in all clusters"),
        (_, Some(tenant), _) => {
            let room = tenant.quota_mb.map(|quota_mb| of(tenant.allocated_mb, quota_mb));
            format!(
                "The buckets of the tenant {}, in all clusters{}",
                tenant.name,
                room.unwrap_or_default()
            )
        }
        (.., cluster) => {
            let room = cluster.as_ref().map(|it| of(it.allocated_mb, it.usable_mb));
            format!(
                "Isolated key spaces in the cluster {}{}",
                data.cluster_name(),
                room.unwrap_or_default()
            )
        }
    }
}

fn add(live: Live) -> AnyView {
    Button::add("Create bucket").opens(ManageBuckets, move || live.peek(create))
}

/// The server sorts by these columns' titles, in `live::load`.
pub fn served(live: Live) -> AnyView {
    let mut columns = vec![name_column(access)];
    if live.peek(|data| data.own_tenant.is_none()) {
        columns.push(Column::text("Tenant", |bucket: &Bucket| bucket.tenant.clone()).optional());
    }
    columns.extend([
        Column::text("Application", |bucket: &Bucket| bucket.application.clone()).optional(),
        Column::text("Copies", |bucket: &Bucket| bucket.copies.to_string())
            .class("number")
            .optional(),
        Column::number("Ops", ops, format::rate),
        Column::number("Hit ratio", hit_ratio, format::percent).optional(),
    ]);
    columns.extend(memory::columns(|bucket: &Bucket| (bucket.usage, bucket.quota_mb)));
    let advice = "Give each application a bucket: its own keys, login, quota and charts.";
    let empty = empty_state(Icon::Bucket, "No buckets yet", advice, Some(add(live)));
    table(live, columns).served(live, empty)
}

pub fn list(live: Live) -> AnyView {
    view! {
        {page_header("Buckets".into_any(), text(move || live.with(summary)), vec![add(live)])}
        {memory::warnings(live, true)}
        <section class="card">{served(live)}</section>
    }
    .into_any()
}
