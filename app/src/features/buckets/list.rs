//! The tables of buckets: in full on their own page, and the busiest on the overview.

use super::data::{BucketList, fill, hit_ratio, items, ops};
use super::{adopt::adopt_button, form, limits};
use crate::features::{memory, prelude::*};

fn name_column(detail: fn(&Bucket) -> String) -> Column<Bucket> {
    let cell = move |bucket: Memo<Bucket>| {
        let name = bucket.get_untracked().name;
        let link = subject_link(name.clone().into_any(), &routes::bucket(name));
        let title = group("titled", vec![link, limits::badges(bucket)]);
        any_view! { {title} {small_text(move || bucket.with(detail))} }
    };
    Column::new("Name", cell).by_text(|bucket| bucket.name.clone())
}

fn memory_column() -> Column<Bucket> {
    let bytes = |it: &Bucket| (!it.is_on_old_servers()).then_some(it.usage.bytes as f64);
    Column::new("Memory", |row| gauge(move || row.with(fill))).by_number(bytes).class("wide")
}

fn table(live: Live<Vec<Bucket>>, columns: Vec<Column<Bucket>>) -> Table<Bucket> {
    let rows = live.part(|data| data.to_vec());
    Table { noun: "buckets", rows, id: |bucket| bucket.id.to_string(), columns }
}

pub fn busiest(live: Live<Vec<Bucket>>) -> AnyView {
    let columns = vec![
        name_column(|bucket| bucket.tenant.clone()),
        Column::number("Ops", ops, format::rate),
        Column::number("Hit ratio", hit_ratio, format::percent),
        memory_column().optional(),
    ];
    let none = live.part(|data| data.is_empty());
    any_view! { {table(live, columns).plain()} {empty_note_if(none.into(), "No buckets yet.")} }
}

fn access(bucket: &Bucket) -> String {
    let port = bucket.port.map(|port| format!(" · own port {port}")).unwrap_or_default();
    format!("Shared port{}{port}", if bucket.anonymous { ", no login needed" } else { "" })
}

fn summary(data: &Loaded<BucketList>) -> String {
    let allocated = |allocated_mb: u64, total_mb: u64| {
        let [allocated, total] = [allocated_mb, total_mb].map(format::megabytes);
        format!(" · {allocated} of {total} allocated")
    };
    if let Some(name) = data.route.get("application") {
        format!("The buckets of the application {name}, in all clusters")
    } else if let Some(Tenant { name, allocated_mb, quota_mb, .. }) = &data.form.tenant {
        let note = quota_mb.map(|quota_mb| allocated(*allocated_mb, quota_mb));
        format!("The buckets of the tenant {name}, in all clusters{}", note.unwrap_or_default())
    } else {
        let note = data.cluster.as_ref().map(|it| allocated(it.allocated_mb, it.usable_mb));
        let name = data.cluster_name;
        format!("Isolated key spaces in the cluster {name}{}", note.unwrap_or_default())
    }
}

fn buttons(live: Live<BucketList>) -> Vec<AnyView> {
    let data = live.map(|list| &list.form);
    let create = Button::add("Create bucket").opens(ManageBuckets, move || data.peek(form::create));
    vec![adopt_button(data), create]
}

/// The server sorts by these columns' titles, in `ranking`.
pub fn served(live: Live<BucketList>) -> AnyView {
    let [_, evictions, _] = memory::columns(|bucket: &Bucket| (bucket.usage, bucket.quota_mb));
    let mut columns = vec![name_column(access)];
    if live.peek(|data| data.own_tenant.is_none()) {
        columns.push(Column::text("Tenant", |bucket: &Bucket| bucket.tenant.clone()).optional());
    }
    columns.extend([
        Column::text("Application", |bucket: &Bucket| bucket.application.clone()).optional(),
        Column::text("Copies", |it: &Bucket| it.copies.to_string()).class("number").optional(),
        Column::number("Ops", ops, format::rate),
        Column::number("Hit ratio", hit_ratio, format::percent).optional(),
        Column::number("Items", items, format::number).optional(),
        evictions,
        memory_column(),
    ]);
    let advice = "Give each application a bucket: its own keys, login, quota and charts.";
    let tools = group("tools", buttons(live));
    let empty = empty_state(Icon::BUCKET, "No buckets yet", advice, Some(tools));
    table(live.map(|list| &list.buckets), columns).served(live.map(|list| &list.matches), empty)
}

pub fn page(live: Live<BucketList>) -> AnyView {
    any_view! {
        {page_header("Buckets".into_any(), live.text(summary), buttons(live))}
        {memory::overfull(live)}
        {untitled_card(served(live))}
    }
}
