//! Buckets and applications in any order, a screenful at a time, however many there are.

use memdeck_model::{buckets::BucketFilter, routing::ALL_COPIES};

use crate::{Db, Result, history::activity::RecentTraffic, sql};

/// What rows are sorted by. Equal ones go by name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SortKey {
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
    pub order: SortKey,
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
fn naturally(column: &str, direction: &str) -> String {
    let text = format!(r#"{column} collate "C""#);
    format!(
        "lower(rtrim({text}, '0123456789')) {direction}, length({column}) {direction}, {text} {direction}"
    )
}

/// What a row stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum RankedRows {
    Buckets,
    Applications,
}

impl RankedRows {
    /// The column that names a row, and the query for the names that match.
    fn matching(self) -> (&'static str, String) {
        let (name, searched, grouping) = match self {
            RankedRows::Buckets => ("b.name", "concat_ws(' ', b.name, t.name, application)", ""),
            RankedRows::Applications => ("application", "application", "group by application"),
        };
        let matching = format!(
            "select {name} {MATCHING} and ($9::text is null or strpos(lower({searched}), lower($9)) > 0) {grouping}"
        );
        (name, matching)
    }

    pub fn count(self) -> String {
        format!("select count(*) from ({}) as matching", self.matching().1)
    }
}

fn variants() -> Vec<String> {
    use SortKey::{Application, Copies, Evictions, HitRatio, Items, Memory, Name, Ops, Tenant};

    let mut texts: Vec<String> = Vec::new();
    for rows in [RankedRows::Buckets, RankedRows::Applications] {
        texts.push(rows.count());
        for order in [Name, Tenant, Application, Ops, HitRatio, Items, Evictions, Memory, Copies] {
            let ranking = |descending: bool| Ranking { order, descending, page: 1, page_size: 1 };
            texts.extend([ranking(false).page(rows), ranking(true).page(rows)]);
        }
    }
    texts
}

impl Ranking {
    fn page(self, rows: RankedRows) -> String {
        let (name, matching) = rows.matching();
        format!("{matching} order by {} limit $10 offset $11", self.order_by(rows, name))
    }

    /// For rows that are named by the column `name`.
    fn order_by(self, rows: RankedRows, name: &str) -> String {
        let direction = if self.descending { "desc nulls last" } else { "asc nulls first" };
        let [sum, least] = if rows == RankedRows::Applications { ["sum", "min"] } else { ["", ""] };
        let first = match self.order {
            SortKey::Name => return naturally(name, direction),
            SortKey::Tenant => naturally(&format!("{least}(t.name)"), direction),
            SortKey::Application => naturally("application", direction),
            SortKey::Ops => format!("coalesce({sum}(ops), 0) {direction}"),
            SortKey::HitRatio => {
                format!("{sum}(hits)::float8 / nullif({sum}(hits + misses), 0) {direction}")
            }
            SortKey::Items => format!("coalesce({sum}(items), 0) {direction}"),
            SortKey::Evictions => {
                format!("coalesce({sum}(evictions + node_evictions), 0) {direction}")
            }
            SortKey::Memory => {
                format!("coalesce({sum}(bytes), 0) {direction}, {sum}(b.quota_mb) {direction}")
            }
            SortKey::Copies => {
                format!("{least}(copies) = {ALL_COPIES} {direction}, {least}(copies) {direction}")
            }
        };
        format!("{first}, {}", naturally(name, "asc"))
    }

    /// The names on the wanted page, in order, and how many rows match in all.
    pub async fn names(
        self,
        db: &mut Db,
        tenant: Option<i64>,
        filter: &BucketFilter,
        rows: RankedRows,
    ) -> Result<(Vec<String>, usize)> {
        let [ids, hits, misses, ops] = match self.order {
            SortKey::Ops | SortKey::HitRatio => RecentTraffic::read(db, None).await?.columns(),
            _ => Default::default(),
        };

        let statement = |text: String| {
            let BucketFilter { cluster, tenant: named, application, search } = filter;
            sql!(built text, variants;
                &ids, &hits, &misses, &ops, tenant, cluster, named, application, search)
        };
        let total = statement(rows.count()).value::<i64>(db).await? as usize;
        let size = self.page_size.max(1);
        let skipped = (self.page.clamp(1, total.div_ceil(size).max(1)) - 1) * size;
        let page = statement(self.page(rows)).bind(size as i64).bind(skipped as i64);
        Ok((page.values(db).await?, total))
    }
}
