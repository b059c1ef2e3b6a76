//! What tenants used in a month, for Capacity and for a tenant's page.

use memdeck_model::capacity::{MonthlyUsage, TenantUsage};

use crate::features::prelude::*;

const COLUMNS: [(&str, &str); 6] = [
    ("Tenant", "prose stacks"),
    ("Held, MB-hours", "number"),
    ("Quota, MB-hours", "number"),
    ("Operations", "number"),
    ("Bytes in", "number"),
    ("Bytes out", "number"),
];

#[derive(Default, Serialize, Deserialize)]
pub struct UsageData {
    /// An update may leave it out.
    month: Option<MonthlyUsage>,
}

impl UsageData {
    /// Of the month in the URL: that of `tenant`, or else of all that the user sees.
    #[cfg(feature = "ssr")]
    pub async fn load(loader: &Loader<'_>, tenant: Option<&str>) -> Result<Self, Problem> {
        const EVERY_SECONDS: i64 = 60;
        if !loader.is_due(EVERY_SECONDS) {
            return Ok(Self::default());
        }
        let Loader { control, actor, route, .. } = *loader;
        let mut month: MonthlyUsage = control.capacity.usage(actor, route.get("month")).await?;
        month.items.retain(|it| tenant.is_none_or(|name| it.tenant == name));
        Ok(Self { month: Some(month) })
    }

    pub fn complete_from(&mut self, earlier: &Self) {
        if self.month.is_none() {
            self.month = earlier.month.clone();
        }
    }
}

fn row(it: &TenantUsage) -> TextRow {
    let href = (!it.deleted).then(|| routes::TENANTS.about(it.tenant.clone()).href());
    TextRow::new(&it.tenant)
        .cell(Cell::named(&it.tenant, href, if it.deleted { "Deleted since" } else { "" }))
        .cell(or_unknown(it.memory_mb_hours, format::number))
        .cell(or_unknown(it.quota_mb_hours, format::number))
        .cell(or_unknown(it.operations, format::count))
        .cell(or_unknown(it.bytes_in, format::bytes))
        .cell(or_unknown(it.bytes_out, format::bytes))
}

/// The export has all tenants that the user sees, so a card of one of several has none.
pub fn view(live: Live<UsageData>, of_all: bool) -> AnyView {
    let app = AppContext::current();
    let read = |read: fn(&MonthlyUsage) -> &String| {
        live.part(move |data| data.month.as_ref().map(read).cloned().unwrap_or_default())
    };
    let month: Memo<String> = read(|it| &it.month);
    let months =
        live.part(|data| data.month.iter().flat_map(|it| Choice::names(&it.months)).collect());
    let choose = move |month: String| app.amend(|route| route.with("month", &month));
    let mut tools = vec![select("Month", months, month.into(), Callback::new(choose))];
    if of_all || live.peek(|data| data.own_tenant.is_some()) {
        let download = move || routes::CAPACITY.with("month", &month.read()).download("/usage.csv");
        tools.push(outer_link("Export usage", derived(download)));
    }
    let table = TextTable::new(live, "tenants", &COLUMNS, |data| {
        data.month.iter().flat_map(|it| &it.items).map(row).collect()
    });
    let nothing = empty_note("Nothing is on record for this month.");
    let table = if of_all { table.browsable(nothing) } else { table.or_else(nothing) };
    card("Usage by month", tools, vec![table, footnote(read(|it| &it.summary))].into_any())
}
