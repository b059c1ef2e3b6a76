//! The list of applications, the page of one, and their dialogs.

use super::actions;
use super::data::{ApplicationData, ApplicationsData};
use crate::features::{buckets, memory, prelude::*};

fn ops(application: &Application) -> Option<f64> {
    Some(application.activity.as_ref()?.ops_per_second)
}

/// Names up to `most` of them.
fn tenants(application: &Application, most: usize) -> String {
    let named = &application.tenants[..application.tenants.len().min(most)];
    match (application.tenant_count as usize).saturating_sub(named.len()) {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// The server sorts by these columns' titles, in `buckets::ranking`.
pub fn list(live: Live<ApplicationsData>) -> AnyView {
    let name = |application: Memo<Application>| {
        let name = application.get_untracked().name;
        let page = routes::APPLICATIONS.about(name.clone());
        let count = move || format::plural(application.read().buckets as usize, "bucket");
        any_view! { {subject_link(name.into_any(), &page)} {small_text(count)} }
    };
    let hit_ratio = |it: &Application| it.activity.as_ref()?.hit_ratio;
    let mut columns = vec![
        Column::new("Name", name).by_text(|it| it.name.clone()),
        Column::shown("Tenants", |it| tenants(it, 5)).class("wrapping").optional(),
        Column::number("Ops", ops, format::rate).optional(),
        Column::number("Hit ratio", hit_ratio, format::percent).optional(),
    ];
    columns.extend(memory::columns(|it: &Application| (it.usage, it.quota_mb)));
    columns.push(Column::actions(ManageBuckets, |it: Memo<Application>| {
        vec![Button::quiet("Flush").opens_on(ManageBuckets, it, flush)]
    }));
    let rows = live.part(|data| data.applications.clone());
    let table = Table { noun: "applications", rows, id: |it| it.name.clone(), columns };
    let advice = "Every bucket names the application that it belongs to. Create one, and its application is listed here.";
    let link = link_button("Go to the buckets", &routes::BUCKETS);
    let empty = empty_state(Icon::APPLICATION, "No applications yet", advice, Some(link));
    let summary = "The buckets that each application keeps, across tenants and clusters";
    let list = table.served(live.map(|data| &data.matches), empty);
    list_page("Applications", summary, Vec::new(), list)
}

pub fn page(live: Live<ApplicationData>) -> AnyView {
    let application = live.part(|data| data.application.clone());
    let summary = text(move || {
        let application = application.read();
        let buckets = format::plural(application.buckets as usize, "bucket");
        format!("An application with {buckets}, for {}", tenants(&application, 5))
    });
    let actions = vec![Button::new("Flush").opens_on(ManageBuckets, application, flush)];
    any_view! {
        {page_header(application.get_untracked().name.into_any(), summary, actions)}
        {charts::explorer(live.map(|data| &data.charts))}
        {card("Buckets", Vec::new(), buckets::served(live.map(|data| &data.buckets)))}
    }
}

fn flush(application: Application) -> Dialog {
    let mut figures = vec![
        ("Tenants", tenants(&application, usize::MAX)),
        ("Buckets", application.buckets.to_string()),
        ("Their traffic now", or_unknown(ops(&application), format::rate)),
    ];
    figures.extend(memory::figures(application.usage));
    let done = format!("Flushed the application {}.", application.name);
    Dialog::new(format!("Flush {}?", application.name))
        .text("Every key that this application keeps for these tenants is gone at once. Reads miss until it fills its buckets again. Keys that a bucket is adopting are deleted from its old servers too.")
        .figures(figures)
        .confirm("Flush application", done, move || actions::flush_application(application.name.clone()))
}
