//! The list of tenants, the page of one, and their dialogs.

use super::actions;
use super::data::{TenantData, TenantsData};
use crate::features::{buckets, capacity, memory, prelude::*};

pub fn list(live: Live<TenantsData>) -> AnyView {
    let allocated = |tenant: Memo<Tenant>| {
        gauge(move || {
            let Tenant { allocated_mb, quota_mb, .. } = tenant.get();
            let limit = quota_mb.map(|quota| format!(" of {}", format::megabytes(quota)));
            let limit = limit.unwrap_or(", no limit".to_owned());
            let share = quota_mb.map(|quota| allocated_mb as f64 / quota as f64);
            (format!("{}{limit}", format::megabytes(allocated_mb)), share)
        })
    };
    let name = |tenant: Memo<Tenant>| {
        let name = tenant.get_untracked().name;
        subject_link(name.clone().into_any(), &routes::TENANTS.about(name))
    };
    let [items, evictions, used] = memory::columns(|it: &Tenant| (it.usage, it.allocated_mb));
    let table = Table {
        noun: "tenants",
        rows: live.part(|data| data.tenants.clone()),
        id: |tenant| tenant.name.clone(),
        columns: vec![
            Column::new("Name", name).by_text(|tenant| tenant.name.clone()),
            Column::number("Buckets", |it: &Tenant| Some(it.buckets.into()), format::number)
                .optional(),
            items,
            evictions,
            used,
            Column::new("Allocated", allocated)
                .by_number(|it| Some(it.allocated_mb as f64))
                .class("wide"),
            Column::actions(ManageBuckets, |tenant: Memo<Tenant>| {
                let fixed = tenant.read_untracked().name == DEFAULT_NAME;
                let delete = Button::quiet("Delete").opens_on(Administer, tenant, delete);
                vec![
                    Button::quiet("Edit").opens_on(Administer, tenant, edit),
                    Button::quiet("Flush").opens_on(ManageBuckets, tenant, flush),
                    invisible_if(move || fixed, delete),
                ]
            }),
        ],
    };
    let (title, summary) = match live.peek(|data| data.own_tenant.is_some()) {
        true => ("Tenant", "What your buckets hold, and how much of your quota they have taken"),
        false => ("Tenants", "The teams or customers that own buckets, each within a memory quota"),
    };
    let add = Button::add("Create tenant").opens(Administer, create);
    list_page(
        title,
        summary,
        vec![add],
        table.browsable(|tenant| tenant.name.clone(), ().into_any()),
    )
}

pub fn page(live: Live<TenantData>) -> AnyView {
    let tenant = live.part(|data| data.tenant.clone());
    let summary = text(move || {
        let tenant = tenant.read();
        let (used, _) = memory::fill(tenant.usage, tenant.allocated_mb);
        let buckets = format::plural(tenant.buckets as usize, "bucket");
        format!("A tenant with {buckets} · {used} in use")
    });
    let actions = vec![Button::new("Flush").opens_on(ManageBuckets, tenant, flush)];
    any_view! {
        {page_header(tenant.get_untracked().name.into_any(), summary, actions)}
        {charts::explorer(live.map(|data| &data.charts))}
        {card("Buckets", Vec::new(), buckets::served(live.map(|data| &data.buckets)))}
        {capacity::usage::view(live.map(|data| &data.usage), false)}
    }
}

fn quota_field(quota_mb: Option<u64>) -> Field {
    Field::number("quota_mb", "Quota in MB", quota_mb)
        .placeholder("No limit")
        .hint("What the quotas of its buckets may add up to.")
}

fn create() -> Dialog {
    let dialog = Dialog::new("Create a tenant").field(Field::name()).field(quota_field(None));
    dialog.action("Create tenant", async |values| {
        let new =
            NewTenant { name: values.text("name"), quota_mb: values.optional_number("quota_mb")? };
        let tenant = actions::create_tenant(new).await?;
        Ok(Followup::done(format!("Created the tenant {}.", tenant.name)))
    })
}

fn edit(tenant: Tenant) -> Dialog {
    Dialog::new(format!("Edit {}", tenant.name))
        .field(Field::name().value(&tenant.name))
        .field(quota_field(tenant.quota_mb))
        .action("Save", async move |values| {
            let change = TenantChange {
                name: values.if_changed("name", values.text("name")),
                quota_mb: values.if_changed("quota_mb", values.optional_number("quota_mb")?),
            };
            let saved = actions::change_tenant(tenant.name.clone(), change).await?;
            Ok(Followup::done(format!("Saved the tenant {}.", saved.name)))
        })
}

fn usage_facts(tenant: &Tenant) -> Vec<(&'static str, String)> {
    let mut figures = vec![
        ("Buckets", tenant.buckets.to_string()),
        ("Their quotas", format::megabytes(tenant.allocated_mb)),
    ];
    figures.extend(memory::figures(tenant.usage));
    figures
}

fn flush(tenant: Tenant) -> Dialog {
    let done = format!("Flushed the tenant {}.", tenant.name);
    Dialog::new(format!("Flush {}?", tenant.name))
        .text("Every key in every bucket of this tenant is gone at once, in all clusters. Reads miss until the applications fill them again. Keys that a bucket is adopting are deleted from its old servers too.")
        .figures(usage_facts(&tenant))
        .confirm("Flush tenant", done, move || actions::flush_tenant(tenant.name.clone()))
}

fn delete(tenant: Tenant) -> Dialog {
    let done = format!("Deleted the tenant {}.", tenant.name);
    Dialog::new(format!("Delete {}?", tenant.name))
        .text("Only a tenant without buckets and users can be deleted. Its API tokens go with it.")
        .figures(usage_facts(&tenant))
        .confirm_name(&tenant.name)
        .confirm("Delete tenant", done, move || actions::delete_tenant(tenant.name.clone()))
}
