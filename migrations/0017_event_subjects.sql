-- An event belongs to a bucket or a cluster by id, so that a new one with an old name starts with
-- an empty log. The ids are not references: an entry outlives its subject.

-- `bucket_ids` has every bucket that the event touched, and is null for one about none. An event
-- from before this migration, of a bucket or cluster that was deleted by then, has no id of it.
alter table events
    add bucket_ids bigint[],
    add cluster_id bigint;

-- Whatever was logged under a name up to its last deletion is an earlier holder's.
with deletions as materialized (
    select subject, max(id) as last from events where kind = 'cluster.deleted' group by subject
)
update events set cluster_id = c.id
from clusters c left join deletions on deletions.subject = c.name
where events.cluster = c.name and events.id > coalesce(last, 0);

-- Events of guests' keys, and of logins under unknown names, have no tenant.
with deletions as materialized (
    select subject, max(id) as last from events where kind = 'bucket.deleted' group by subject
), holders as (
    select e.id, b.id as bucket_id
    from events e
    left join deletions using (subject)
    left join buckets b on b.name = e.subject and e.id > coalesce(last, 0)
    where split_part(e.kind, '.', 1) in ('bucket', 'key')
      and (e.tenant_id is not null or e.kind = 'bucket.changed')
)
update events set bucket_ids = array_remove(array[bucket_id], null) from holders where holders.id = events.id;

-- A flush of many buckets reached those that have been in its tenant and application ever since.
with moves as materialized (
    select subject,
           max(id) filter (where kind = 'bucket.created' or changes @> '[{"field": "tenant"}]') as tenant,
           max(id) filter (where kind = 'bucket.created' or changes @> '[{"field": "application"}]') as application
    from events where kind in ('bucket.created', 'bucket.changed') group by subject
)
update events e set bucket_ids = array(
    select b.id from buckets b left join moves on moves.subject = b.name
    where b.tenant_id = e.tenant_id and e.id > coalesce(moves.tenant, 0)
      and (e.kind = 'tenant.flushed' or (b.application = e.subject and e.id > coalesce(moves.application, 0)))
)
where e.kind in ('tenant.flushed', 'application.flushed');

create index events_buckets on events using gin (bucket_ids) with (fastupdate = off);
