//! Buckets and applications in any order, a screenful at a time, however many there are.

use memdeck_model::{
    applications::Application,
    buckets::{Bucket, BucketFilter},
    routing::ALL_COPIES,
};
use sqlx::{AssertSqlSafe, PgConnection};

use crate::{
    Actor, Control, Result, access::Permission, analytics::RecentTraffic, applications, buckets,
    store::OrProblem,
};

/// What rows are sorted by. Equal ones go by name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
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

/// Which of the sorted rows are wanted.
#[derive(Clone, Copy, Debug)]
pub struct Ranking {
    pub order: Order,
    pub descending: bool,
    /// From 1. One past the end gives the last.
    pub page: usize,
    pub page_size: usize,
}

const MATCHING: &str = "
    from buckets b join tenants t on t.id = b.tenant_id join clusters c on c.id = b.cluster_id
    left join bucket_usage on bucket_id = b.id
    left join unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[]) as traffic (id, hits, misses, ops)
        on traffic.id = b.id
    where ($5::bigint is null or tenant_id = $5) and ($6::text is null or c.name = $6)
      and ($7::text is null or t.name = $7) and ($8::text is null or application = $8)";

/// Orders `cache-2` before `cache-10`, in any letter case.
fn naturally(column: &str, way: &str) -> String {
    let text = format!(r#"{column} collate "C""#);
    format!("lower(rtrim({text}, '0123456789')) {way}, length({column}) {way}, {text} {way}")
}

/// What a row stands for.
#[derive(Clone, Copy, PartialEq)]
enum Rows {
    Buckets,
    Applications,
}

impl Ranking {
    /// The `order by` of rows that are named by the column `name`.
    fn sql(self, rows: Rows, name: &str) -> String {
        let way = if self.descending { "desc nulls last" } else { "asc nulls first" };
        let [sum, least] = if rows == Rows::Applications { ["sum", "min"] } else { ["", ""] };
        let first = match self.order {
            Order::Name => return naturally(name, way),
            Order::Tenant => naturally(&format!("{least}(t.name)"), way),
            Order::Application => naturally("application", way),
            Order::Ops => format!("coalesce({sum}(ops), 0) {way}"),
            Order::HitRatio => {
                format!("{sum}(hits)::float8 / nullif({sum}(hits + misses), 0) {way}")
            }
            Order::Items => format!("coalesce({sum}(items), 0) {way}"),
            Order::Evictions => format!("coalesce({sum}(evictions + node_evictions), 0) {way}"),
            Order::Memory => format!("coalesce({sum}(bytes), 0) {way}, {sum}(b.quota_mb) {way}"),
            Order::Copies => format!("{least}(copies) = {ALL_COPIES} {way}, {least}(copies) {way}"),
        };
        format!("{first}, {}", naturally(name, "asc"))
    }

    /// The names on the wanted page, in order, and how many rows match in all.
    async fn names(
        self,
        db: &mut PgConnection,
        actor: &Actor,
        filter: &BucketFilter,
        rows: Rows,
    ) -> Result<(Vec<String>, usize)> {
        let [ids, hits, misses, ops] = match self.order {
            Order::Ops | Order::HitRatio => RecentTraffic::read(db, None).await?.columns(),
            _ => Default::default(),
        };
        let (name, searched, grouping) = match rows {
            Rows::Buckets => ("b.name", "concat_ws(' ', b.name, t.name, application)", ""),
            Rows::Applications => ("application", "application", "group by application"),
        };
        let matching = format!(
            "select {name} {MATCHING} and ($9::text is null or strpos(lower({searched}), lower($9)) > 0) {grouping}"
        );
        macro_rules! bound {
            ($($sql:tt)+) => {
                sqlx::query_scalar(AssertSqlSafe(format!($($sql)+)))
                    .bind(&ids)
                    .bind(&hits)
                    .bind(&misses)
                    .bind(&ops)
                    .bind(actor.tenant_id())
                    .bind(&filter.cluster)
                    .bind(&filter.tenant)
                    .bind(&filter.application)
                    .bind(&filter.search)
            };
        }
        let count = bound!("select count(*) from ({matching}) as matching");
        let total: i64 = count.fetch_one(&mut *db).await.or_problem()?;
        let (total, size) = (total as usize, self.page_size.max(1));
        let skipped = (self.page.clamp(1, total.div_ceil(size).max(1)) - 1) * size;
        let page = bound!("{matching} order by {} limit $10 offset $11", self.sql(rows, name));
        let names = page.bind(size as i64).bind(skipped as i64).fetch_all(db).await.or_problem()?;
        Ok((names, total))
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
        let (names, total) = ranking.names(&mut db, actor, filter, Rows::Buckets).await?;
        Ok((buckets::named(&mut db, actor, &names).await?, total))
    }

    /// A page of the applications whose names hold `search`, and how many do.
    pub async fn ranked_applications(
        &self,
        actor: &Actor,
        search: Option<String>,
        ranking: Ranking,
    ) -> Result<(Vec<Application>, usize)> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let filter = BucketFilter { search, ..BucketFilter::default() };
        let (names, total) = ranking.names(&mut db, actor, &filter, Rows::Applications).await?;
        Ok((applications::named(&mut db, actor, &names).await?, total))
    }
}
