//! Slot maps in Postgres.

use memdeck_model::{copies::Copies, names::ClusterId};
use memdeck_planner::layout::{Layout, LayoutMap, LayoutRun};
use sqlx::types::Json;

use crate::{Db, Result, internal, placements, sql};

/// The maps that the cluster's buckets call for. One that has just come into use has no replicas.
pub async fn read(db: &mut Db, cluster: ClusterId) -> Result<Layout> {
    type Row = (i64, i32, i64, Option<Json<Vec<LayoutRun>>>);
    const SQL: &str = concat!(
        "select last_epoch, used.copies, quota_mb, runs from installation,
             (select copies, sum(quota_mb)::bigint as quota_mb from (select copies, quota_mb from ",
        placements!(),
        " where cluster_id = $1 union all select 1, 0) as wanted group by 1) as used
         left join slot_maps on cluster_id = $1 and slot_maps.copies = used.copies order by 2"
    );
    let rows: Vec<Row> = sql!(SQL, cluster.0).all(db).await?;
    let last_epoch = rows.first().map_or(0, |(last_epoch, ..)| *last_epoch);
    let map = |(_, copies, quota_mb, runs): Row| {
        let unassigned = LayoutMap::unassigned(Copies::try_from(copies).map_err(internal)?);
        let runs = runs.map_or(unassigned.runs, |runs| runs.0);
        Ok(LayoutMap { copies: unassigned.copies, quota_mb: quota_mb as u64, runs })
    };
    let maps = rows.into_iter().map(map).collect::<Result<_>>()?;
    Ok(Layout::new(maps, last_epoch.try_into().map_err(internal)?))
}

pub(crate) async fn write(db: &mut Db, cluster: ClusterId, layout: &Layout) -> Result<()> {
    let copies: Vec<i32> = layout.maps.iter().map(|map| map.copies.code().into()).collect();
    let runs: Vec<Json<&Vec<LayoutRun>>> = layout.maps.iter().map(|map| Json(&map.runs)).collect();
    const SQL: &str = "
        with epochs as (update installation set last_epoch = $4),
             unused as (delete from slot_maps where cluster_id = $1 and copies <> all($2))
        insert into slot_maps (cluster_id, copies, runs) select $1, *
        from unnest($2::integer[], $3::jsonb[])
        on conflict (cluster_id, copies) do update set runs = excluded.runs";
    sql!(SQL, cluster.0, copies, runs, i64::from(layout.last_epoch())).execute(db).await
}
