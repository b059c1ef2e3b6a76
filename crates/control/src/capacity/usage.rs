//! What each tenant used in a calendar month, also as CSV.

use std::ops::Range;

use chrono::{DateTime, SecondsFormat, Utc};
use memdeck_model::{
    MB,
    capacity::{MonthlyUsage, TenantUsage},
    people::Permission,
};
use memdeck_planner::capacity::month::CalendarMonth;
use memdeck_store::{
    Result,
    history::{
        Figure::{self, *},
        HistoryReader, SampleFilter,
        tenant_usage::{self, TenantTotals},
        tiers::{Tier, time},
    },
    internal, tenants,
};
use memdeck_telemetry::spreadsheet::defuse;

use super::service::CapacityService;
use crate::Actor;

const OPERATIONS: [Figure; 5] = [Hits, Misses, Sets, Updates, Deletes];
const HEADINGS: [&str; 11] = [
    "month",
    "tenant",
    "deleted",
    "memory_mb_hours",
    "quota_mb_hours",
    "operations",
    "bytes_in",
    "bytes_out",
    "from",
    "to",
    "measured_seconds",
];

impl CapacityService {
    /// `month` is as `2026-12`, and by default the present one. A tenant's people get their own row.
    pub async fn usage(&self, actor: &Actor, month: Option<&str>) -> Result<MonthlyUsage> {
        actor.require(Permission::ViewBuckets)?;
        let now: DateTime<Utc> = Utc::now();
        let present = CalendarMonth::of(now);
        let month = month.map_or(Ok(present), |text| CalendarMonth::parse(text, now))?;
        let (Range { start, end }, now) = (month.times(), now.timestamp());
        let (kept_from, to) = (self.retention.shown_from(Tier::Hours, now), end.min(now));
        let from: i64 = start.max(kept_from).min(to);

        let mut reader = HistoryReader::open(&self.store).await?;
        let reported = reader.totals(SampleFilter::GATEWAYS, from..to).await?;
        let measured_seconds: u64 = reported.values().map(|sums| sums.or_zero(Seconds)).sum();
        let tenants = tenants::rows(reader.db(), actor.tenant_id()).await?;
        let mut totals = tenant_usage::totals(&mut reader, actor.tenant_id(), from..to).await?;
        let oldest: i64 =
            tenants.iter().map(|(.., created)| created.timestamp()).min().unwrap_or(now);

        let mut items: Vec<TenantUsage> = Vec::new();
        for (id, name, created) in tenants {
            let used = describe(name, &totals.remove(&id).unwrap_or_default(), from);
            if created.timestamp() < end || has_used_any(&used) {
                items.push(used);
            }
        }
        let deleted = totals.iter().map(|(id, totals)| describe(format!("#{id}"), totals, from));
        items
            .extend(deleted.filter(has_used_any).map(|used| TenantUsage { deleted: true, ..used }));
        if measured_seconds == 0 {
            let unknown = |TenantUsage { tenant, deleted, .. }| TenantUsage {
                tenant,
                deleted,
                ..TenantUsage::default()
            };
            items = items.into_iter().map(unknown).collect();
        }
        Ok(MonthlyUsage {
            items,
            next: None,
            month: month.to_string(),
            from: time(start),
            to: time(to),
            running: now < end,
            measured_seconds,
            measured_share: (measured_seconds as f64 / (to - start).max(1) as f64).min(1.0),
            summary: month.coverage(now, kept_from, measured_seconds),
            months: present.back_to(oldest.max(kept_from)),
        })
    }

    /// [`Self::usage`] as CSV, after a name for its file. An unknown figure is an empty cell.
    pub async fn export_usage(
        &self,
        actor: &Actor,
        month: Option<&str>,
    ) -> Result<(String, String)> {
        let usage: MonthlyUsage = self.usage(actor, month).await?;
        let [from, to] =
            [usage.from, usage.to].map(|at| at.to_rfc3339_opts(SecondsFormat::Secs, true));
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(HEADINGS).map_err(internal)?;
        for used in &usage.items {
            let whose = [usage.month.clone(), defuse(&used.tenant), used.deleted.to_string()];
            let hours = [used.memory_mb_hours, used.quota_mb_hours]
                .map(|hours| hours.map(|hours| hours.to_string()).unwrap_or_default());
            let counts = [used.operations, used.bytes_in, used.bytes_out]
                .map(|count| count.map(|count| count.to_string()).unwrap_or_default());
            let when = [from.clone(), to.clone(), usage.measured_seconds.to_string()];
            writer.write_record([&whose[..], &hours, &counts, &when].concat()).map_err(internal)?;
        }
        let text = String::from_utf8(writer.into_inner().map_err(internal)?).map_err(internal)?;
        Ok((format!("tenant-usage-{}.csv", usage.month), text))
    }
}

/// `totals` are of a period that began at the Unix time `from`.
fn describe(tenant: String, totals: &TenantTotals, from: i64) -> TenantUsage {
    let mb_hours = |byte_seconds: f64| {
        let thousandths = (byte_seconds / MB as f64 / 3.6).round() as u64;
        (totals.level.known_from <= from).then_some(thousandths as f64 / 1000.0)
    };
    let count = |figure: Figure| totals.sums.or_zero(figure);
    TenantUsage {
        tenant,
        deleted: false,
        memory_mb_hours: mb_hours(totals.byte_seconds),
        quota_mb_hours: mb_hours(totals.quota_byte_seconds),
        operations: Some(OPERATIONS.into_iter().map(count).fold(0, u64::saturating_add)),
        bytes_in: Some(count(BytesIn)),
        bytes_out: Some(count(BytesOut)),
    }
}

fn has_used_any(used: &TenantUsage) -> bool {
    [used.memory_mb_hours, used.quota_mb_hours].into_iter().flatten().any(|hours| hours > 0.0)
        || [used.operations, used.bytes_in].into_iter().flatten().any(|count| count > 0)
}
