//! `memdeck cluster capacity` and `memdeck tenant usage`.

use clap::Args;
use memdeck_model::{
    capacity::{BucketOutlook, ClusterOutlook, MonthlyUsage, TenantUsage},
    format::{self, megabytes, or_unknown},
};
use serde_json::json;

use crate::{
    failure::Result,
    print::{self, columns},
    session::{ApiSession, with_query},
};

/// Of the cluster at `path`.
pub(crate) fn outlook(session: &ApiSession, path: &str) -> Result {
    session.present(&session.get(&format!("{path}/capacity"))?, print_outlook)
}

fn print_outlook(outlook: ClusterOutlook) -> Result {
    let ClusterOutlook { trend, one_more, one_fewer, assumption, buckets, .. } = outlook;
    [trend.summary.as_str(), &one_more, &one_fewer, &assumption, ""]
        .into_iter()
        .try_for_each(print::line)?;
    let columns = columns! { |it: BucketOutlook|
        "BUCKET" => it.bucket,
        "QUOTA" => megabytes(it.quota_mb),
        "HIT RATIO" => or_unknown(it.hit_ratio, format::percent),
        "ONE NODE MORE" => or_unknown(it.with_one_more, format::percent),
        "ONE FEWER" => or_unknown(it.with_one_fewer, format::percent),
        "NOTE" => it.note.unwrap_or_default(),
    };
    print::table(buckets, columns)
}

#[derive(Args)]
pub struct UsageFlags {
    /// A calendar month in UTC, such as 2026-01. By default the present one
    #[arg(long)]
    month: Option<String>,
    /// Print every figure as CSV
    #[arg(long)]
    csv: bool,
}

pub(crate) fn usage(session: &ApiSession, UsageFlags { month, csv }: UsageFlags) -> Result {
    let path: String = with_query("/tenant-usage", json!({"month": month}));
    if csv {
        return session.csv(&with_query(&path, json!({"format": "csv"})));
    }
    session.present(&session.get(&path)?, |MonthlyUsage { items, summary, .. }| {
        print::note(&summary);
        let columns = columns! { |it: TenantUsage|
            "TENANT" => it.tenant,
            "MB-HOURS" => or_unknown(it.memory_mb_hours, format::number),
            "QUOTA MB-HOURS" => or_unknown(it.quota_mb_hours, format::number),
            "OPS" => or_unknown(it.operations, format::count),
            "IN" => or_unknown(it.bytes_in, format::bytes),
            "OUT" => or_unknown(it.bytes_out, format::bytes),
        };
        print::table(items, columns)
    })
}
