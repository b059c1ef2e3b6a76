//! Buckets in any order, a screenful at a time, however many there are.

use memdeck_model::{
    buckets::{Bucket, BucketFilter},
    routing::ALL_COPIES,
};
use sqlx::AssertSqlSafe;

use super::{BucketRow, describe};
use crate::{
    Actor, Control, Result, access::Permission, analytics::RecentTraffic, store::OrProblem,
};

/// What buckets are sorted by. Equal ones go by name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BucketOrder {
    Name,
    Tenant,
    Application,
    Ops,
    HitRatio,
    Items,
    Evictions,
    Memory,
    Copies,
}

/// Which of the sorted buckets are wanted.
#[derive(Clone, Copy, Debug)]
pub struct Ranking {
    pub order: BucketOrder,
    pub descending: bool,
    /// From 1. One past the end gives the last.
    pub page: usize,
    pub page_size: usize,
}

const MATCHING: &str = "
    from buckets b join tenants t on t.id = b.tenant_id join clusters c on c.id = b.cluster_id
    left join bucket_usage on bucket_id = b.id
    left join unnest($1::bigint[], $2::float8[]) as traffic (id, figure) on traffic.id = b.id
    where ($3::bigint is null or tenant_id = $3) and ($4::text is null or c.name = $4)
      and ($5::text is null or t.name = $5) and ($6::text is null or application = $6)
      and ($7::text is null or strpos(lower(concat_ws(' ', b.name, t.name, application)), lower($7)) > 0)";

/// Orders `cache-2` before `cache-10`, in any letter case.
fn naturally(column: &str, way: &str) -> String {
    let text = format!(r#"{column} collate "C""#);
    format!("lower(rtrim({text}, '0123456789')) {way}, length({column}) {way}, {text} {way}")
}

impl Ranking {
    fn sql(self) -> String {
        let way = if self.descending { "desc nulls last" } else { "asc nulls first" };
        let first = match self.order {
            BucketOrder::Name => return naturally("b.name", way),
            BucketOrder::Tenant => naturally("t.name", way),
            BucketOrder::Application => naturally("application", way),
            BucketOrder::Ops | BucketOrder::HitRatio => format!("figure {way}"),
            BucketOrder::Items => format!("coalesce(items, 0) {way}"),
            BucketOrder::Evictions => format!("coalesce(evictions, 0) {way}"),
            BucketOrder::Memory => format!("coalesce(bytes, 0) {way}, b.quota_mb {way}"),
            BucketOrder::Copies => format!("copies = {ALL_COPIES} {way}, copies {way}"),
        };
        format!("{first}, {}", naturally("b.name", "asc"))
    }
}

impl Control {
    /// A page of the buckets that match `filter`, and how many do.
    pub async fn ranked_buckets(
        &self,
        actor: &Actor,
        filter: &BucketFilter,
        ranking: Ranking,
    ) -> Result<(Vec<Bucket>, usize)> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let (ids, figures) = match ranking.order {
            BucketOrder::Ops => {
                RecentTraffic::read(&mut db, None).await?.figures(|now| Some(now.ops_per_second))
            }
            BucketOrder::HitRatio => {
                RecentTraffic::read(&mut db, None).await?.figures(|now| now.hit_ratio)
            }
            _ => Default::default(),
        };
        macro_rules! bound {
            ($query:ident, $sql:expr) => {
                sqlx::$query(AssertSqlSafe($sql))
                    .bind(&ids)
                    .bind(&figures)
                    .bind(actor.tenant_id())
                    .bind(&filter.cluster)
                    .bind(&filter.tenant)
                    .bind(&filter.application)
                    .bind(&filter.search)
            };
        }
        let count = bound!(query_scalar, format!("select count(*) {MATCHING}"));
        let total: i64 = count.fetch_one(&mut *db).await.or_problem()?;
        let (total, size) = (total as usize, ranking.page_size.max(1));
        let skipped = (ranking.page.clamp(1, total.div_ceil(size).max(1)) - 1) * size;
        let sql = format!(
            "select b.*, t.name as tenant, c.name as cluster, items, bytes, evictions {MATCHING}
             order by {} limit $8 offset $9",
            ranking.sql()
        );
        let query = bound!(query_as, sql).bind(size as i64).bind(skipped as i64);
        let rows: Vec<BucketRow> = query.fetch_all(&mut *db).await.or_problem()?;
        let shown: Vec<i64> = rows.iter().map(|row| row.id).collect();
        Ok((describe(rows, &RecentTraffic::read(&mut db, Some(&shown)).await?), total))
    }
}
