//! What buckets have borrowed and lent.

use memdeck_model::{
    names::{BucketId, ClusterId},
    sharing::Loan,
};
use sqlx::FromRow;

use crate::{Db, Result, sql};

/// A bucket, with what memory sharing needs of it.
#[derive(FromRow)]
pub struct LoanRow {
    #[sqlx(try_from = "i64")]
    pub id: BucketId,
    pub name: String,
    pub tenant: String,
    #[sqlx(try_from = "i64")]
    pub quota_mb: u64,
    #[sqlx(try_from = "i64")]
    pub bytes: u64,
    #[sqlx(try_from = "i64")]
    pub borrowed_mb: u64,
    #[sqlx(try_from = "i64")]
    pub lent_mb: u64,
}

/// All of a cluster's buckets: the largest borrowers first, then the largest lenders.
pub async fn of_cluster(db: &mut Db, cluster: ClusterId) -> Result<Vec<LoanRow>> {
    let query = sql!(
        "select b.id, b.name, t.name as tenant, b.quota_mb, coalesce(bytes, 0) as bytes,
                coalesce(borrowed_mb, 0) as borrowed_mb, coalesce(lent_mb, 0) as lent_mb
         from buckets b join tenants t on t.id = tenant_id
         left join bucket_usage u on u.bucket_id = b.id left join bucket_loans l on l.bucket_id = b.id
         where cluster_id = $1 order by 6 desc, 7 desc, 2",
        cluster.0
    );
    query.all(db).await
}

pub async fn all(db: &mut Db) -> Result<Vec<(ClusterId, BucketId, Loan)>> {
    let query = sql!(
        "select cluster_id, id, borrowed_mb, lent_mb from bucket_loans join buckets on id = bucket_id"
    );
    let rows: Vec<(i64, i64, i64, i64)> = query.all(db).await?;
    let describe = |(cluster, bucket, borrowed, lent): (i64, i64, i64, i64)| {
        let loan = Loan { borrowed_mb: borrowed.unsigned_abs(), lent_mb: lent.unsigned_abs() };
        (ClusterId(cluster), BucketId(bucket), loan)
    };
    Ok(rows.into_iter().map(describe).collect())
}

/// Replaces all loans. Buckets' rows are locked against deletion, and passed over if that came first.
pub async fn replace(db: &mut Db, loans: &[(BucketId, Loan)]) -> Result<()> {
    let ids: Vec<i64> = loans.iter().map(|(id, _)| id.0).collect();
    let borrowed: Vec<i64> = loans.iter().map(|(_, loan)| loan.borrowed_mb as i64).collect();
    let lent: Vec<i64> = loans.iter().map(|(_, loan)| loan.lent_mb as i64).collect();
    let query = sql!(
        "with changed as (
             select new.* from unnest($1::bigint[], $2::bigint[], $3::bigint[])
                 as new (bucket_id, borrowed_mb, lent_mb)
             left join bucket_loans old using (bucket_id) join buckets on id = bucket_id
             where (new.borrowed_mb, new.lent_mb) is distinct from (old.borrowed_mb, old.lent_mb)
             for key share of buckets
         ), ended as (delete from bucket_loans where bucket_id <> all($1))
         insert into bucket_loans select * from changed
         on conflict (bucket_id) do update set borrowed_mb = excluded.borrowed_mb, lent_mb = excluded.lent_mb",
        ids,
        borrowed,
        lent
    );
    query.execute(db).await
}

/// The clusters that share memory, each with those of its buckets that are being moved or copied.
pub async fn sharing_clusters(db: &mut Db) -> Result<Vec<(ClusterId, Vec<BucketId>)>> {
    let query = sql!(
        "select c.id, array(select bucket_id from bucket_mirrors join buckets b on b.id = bucket_id
                            where b.cluster_id = c.id order by 1)
         from clusters c where share_memory"
    );
    let rows: Vec<(i64, Vec<i64>)> = query.all(db).await?;
    let ids =
        |(id, moving): (i64, Vec<i64>)| (ClusterId(id), moving.into_iter().map(BucketId).collect());
    Ok(rows.into_iter().map(ids).collect())
}
