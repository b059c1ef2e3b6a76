//! Checked SQL. Each [`sql!`](crate::sql) lists its statement in the program, and a test has a
//! migrated Postgres prepare them all. So no database is needed to build.
//!
//! The test knows no parameter's type. Where Postgres cannot infer one, give it a cast.
#![expect(clippy::disallowed_methods, reason = "every statement passes through here")]

use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Decode, Encode, FromRow, Postgres, Row, SqlSafeStr, Type,
    postgres::{PgArguments, PgRow},
    types::Json,
};

use crate::{DatabaseOptions, Db, Result, errors::OrProblem};

/// A statement with the arguments for its `$1`, `$2` and so on.
///
/// One that is put together at run time is written `sql!(built text, variants; arguments)`.
/// `variants` is a function that gives every text that it can have, or one with each fragment.
macro_rules! sql {
    (built $text:expr, $variants:expr; $($argument:expr),* $(,)?) => {{
        $crate::sql!(@list $variants, None);
        $crate::query::SqlQuery::built($text)$(.bind($argument))*
    }};
    (@list $texts:expr, $arguments:expr) => {
        inventory::submit! {
            $crate::query::Statement {
                place: (file!(), line!()), texts: $texts, arguments: $arguments
            }
        }
    };
    ($text:expr $(, $argument:expr)* $(,)?) => {{
        $crate::sql!(@list || vec![$text.to_owned()],
            Some(<[&str]>::len(&[$(stringify!($argument)),*])));
        $crate::query::SqlQuery::new($text)$(.bind($argument))*
    }};
}

pub(crate) use sql;

/// Stands in a query for a table: the cluster, copies and quota of each bucket, and of the other end
/// of each that moves. `is_extra` marks an end in the bucket's own cluster.
macro_rules! placements {
    () => {
        "(select cluster_id, copies, quota_mb, false as is_extra from buckets
          union all
          select coalesce(m.cluster_id, o.cluster_id), coalesce(m.copies, (bucket_order ->> 'copies')::integer),
                 quota_mb, coalesce(m.cluster_id, o.cluster_id) = b.cluster_id
          from operations o join buckets b on b.id = (bucket_order ->> 'bucket')::bigint
          left join bucket_mirrors m on m.bucket_id = b.id and phase = 'switching'
          where state = 'running' and bucket_order ->> 'action' = 'move') as placements"
    };
}

pub(crate) use placements;

/// Stands in a query for an aggregate: the model's `Usage` of rows of `bucket_usage`, in JSON.
macro_rules! total_usage {
    () => {
        "jsonb_build_object('items', coalesce(sum(items), 0), 'bytes', coalesce(sum(bytes), 0),
             'evictions', coalesce(sum(evictions), 0), 'node_evictions', coalesce(sum(node_evictions), 0))"
    };
}

pub(crate) use total_usage;

/// One use of [`sql!`](crate::sql).
#[cfg_attr(not(test), expect(dead_code, reason = "only the test reads it"))]
pub struct Statement {
    pub place: (&'static str, u32),
    pub texts: fn() -> Vec<String>,
    /// None if their number varies with the text.
    pub arguments: Option<usize>,
}

inventory::collect!(Statement);

/// A statement that is ready to run.
#[must_use]
pub struct SqlQuery(pub(crate) sqlx::query::Query<'static, Postgres, PgArguments>);

impl SqlQuery {
    pub fn new(text: impl SqlSafeStr) -> Self {
        Self(sqlx::query(text))
    }

    pub fn built(text: String) -> Self {
        Self::new(AssertSqlSafe(text))
    }

    pub fn bind<'a>(self, argument: impl Encode<'a, Postgres> + Type<Postgres>) -> Self {
        Self(self.0.bind(argument))
    }

    /// Has Postgres plan it for the arguments of each run.
    pub fn planned_anew(self) -> Self {
        Self(self.0.persistent(false))
    }

    pub async fn execute(self, db: &mut Db) -> Result<()> {
        self.count(db).await.map(drop)
    }

    /// How many rows it changed.
    pub async fn count(self, db: &mut Db) -> Result<u64> {
        self.try_count(db).await.or_problem()
    }

    /// Whether it found or changed a row.
    pub async fn exists(self, db: &mut Db) -> Result<bool> {
        Ok(self.count(db).await? > 0)
    }

    pub async fn all<T: for<'r> FromRow<'r, PgRow>>(self, db: &mut Db) -> Result<Vec<T>> {
        self.try_all(db).await.or_problem()
    }

    pub async fn optional<T: for<'r> FromRow<'r, PgRow>>(self, db: &mut Db) -> Result<Option<T>> {
        Ok(self.all(db).await?.into_iter().next())
    }

    pub async fn one<T: for<'r> FromRow<'r, PgRow>>(self, db: &mut Db) -> Result<T> {
        self.try_one(db).await.or_problem()
    }

    /// The first column of each row.
    pub async fn values<T: Scalar>(self, db: &mut Db) -> Result<Vec<T>> {
        let rows: Vec<PgRow> = self.rows(db).await.or_problem()?;
        rows.iter().map(|row| row.try_get(0).or_problem()).collect()
    }

    /// For rows of one JSON column, as `to_jsonb` gives them. A row that is just one of the model's
    /// types then needs no struct of its own.
    pub async fn objects<T: DeserializeOwned + 'static>(self, db: &mut Db) -> Result<Vec<T>> {
        Ok(self.values(db).await?.into_iter().map(|Json(object)| object).collect())
    }

    pub async fn optional_value<T: Scalar>(self, db: &mut Db) -> Result<Option<T>> {
        Ok(self.values(db).await?.into_iter().next())
    }

    pub async fn value<T: Scalar>(self, db: &mut Db) -> Result<T> {
        self.optional_value(db).await?.ok_or(sqlx::Error::RowNotFound).or_problem()
    }
}

/// For callers that need the error in Postgres's own words.
///
/// The futures that enter sqlx are boxed, here and in the pool. Otherwise each crate that awaits
/// one compiles it again, into every caller.
impl SqlQuery {
    #[inline(never)]
    pub fn try_count(self, db: &mut Db) -> BoxFuture<'_, sqlx::Result<u64>> {
        Box::pin(async { Ok(self.0.execute(db).await?.rows_affected()) })
    }

    #[inline(never)]
    fn rows(self, db: &mut Db) -> BoxFuture<'_, sqlx::Result<Vec<PgRow>>> {
        Box::pin(self.0.fetch_all(db))
    }

    pub async fn try_all<T: for<'r> FromRow<'r, PgRow>>(self, db: &mut Db) -> sqlx::Result<Vec<T>> {
        self.rows(db).await?.iter().map(T::from_row).collect()
    }

    pub async fn try_one<T: for<'r> FromRow<'r, PgRow>>(self, db: &mut Db) -> sqlx::Result<T> {
        self.try_all(db).await?.into_iter().next().ok_or(sqlx::Error::RowNotFound)
    }
}

/// What one column can be read as.
pub trait Scalar: for<'r> Decode<'r, Postgres> + Type<Postgres> {}

impl<T: for<'r> Decode<'r, Postgres> + Type<Postgres>> Scalar for T {}

/// A connection outside the pools.
#[inline(never)]
pub fn open_connection(options: &DatabaseOptions) -> BoxFuture<'_, sqlx::Result<Db>> {
    Box::pin(options.connect())
}

/// Runs commands without preparing them. It is for `set` and for changes of the schema, in which
/// preparing would check no name.
pub async fn unprepared(db: &mut Db, text: impl SqlSafeStr) -> sqlx::Result<Vec<PgRow>> {
    sqlx::raw_sql(text).fetch_all(db).await
}

#[cfg(test)]
mod tests {
    use memdeck_local::PrivatePostgres;
    use sqlx::{Connection, Executor, Statement as _};

    use super::*;

    /// Why Postgres would refuse `statement`, for each of its texts that it would.
    async fn faults(db: &mut Db, statement: &Statement) -> Vec<String> {
        let mut faults: Vec<String> = Vec::new();
        for text in (statement.texts)() {
            let fault: String = match db.prepare(AssertSqlSafe(text).into_sql_str()).await {
                Err(error) => error.to_string(),
                Ok(prepared) => {
                    let needed = prepared.parameters().map(|them| them.either(<[_]>::len, |n| n));
                    match needed.zip(statement.arguments) {
                        Some((needed, given)) if needed != given => {
                            format!("takes {needed} arguments, not {given}")
                        }
                        _ => continue,
                    }
                }
            };
            faults.push(format!("{}:{}: {fault}", statement.place.0, statement.place.1));
        }
        faults
    }

    #[tokio::test]
    async fn every_statement_fits_the_schema_and_a_wrong_one_does_not() {
        let postgres = PrivatePostgres::temporary().unwrap();
        let mut db = Db::connect(postgres.url()).await.unwrap();
        crate::database::migrate(&mut db, None).await.unwrap();

        let mut found: Vec<String> = Vec::new();
        for statement in inventory::iter::<Statement> {
            found.extend(faults(&mut db, statement).await);
        }
        assert!(found.is_empty(), "{}", found.join("\n"));
        assert!(
            inventory::iter::<Statement>.into_iter().count() > 100,
            "statements are not listed"
        );

        let wrong_column = Statement {
            place: ("", 0),
            texts: || vec!["select nmae from buckets".into()],
            arguments: Some(0),
        };
        assert!(
            faults(&mut db, &wrong_column).await[0].contains(r#"column "nmae" does not exist"#)
        );
        let too_few = Statement {
            texts: || vec!["select from buckets where id = $1".into()],
            ..wrong_column
        };
        assert!(faults(&mut db, &too_few).await[0].contains("takes 1 arguments, not 0"));
    }
}
