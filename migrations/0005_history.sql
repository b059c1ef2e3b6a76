-- History by the second, the minute and the hour, in partitioned tables.
--
-- Rows are only ever added, and every figure is a sum, so any rows of one subject add up. A node's
-- level is summed over its `seconds`. Null is a figure that the row's writer does not have.
--
-- kind  subject
--   0   0, for the seconds that a gateway reported. They tell an idle bucket's zeros from gaps.
--   1   a node
--   2   a cluster
--   3   a bucket
--   4   a tenant
--   5   an application, by the hash of its name

create table samples_by_second (
    at timestamptz not null,
    subject bigint not null,
    seconds bigint,
    gets bigint,
    hits bigint,
    misses bigint,
    sets bigint,
    updates bigint,
    deletes bigint,
    evictions bigint,
    bytes_in bigint,
    bytes_out bigint,
    items bigint,
    bytes bigint,
    limit_bytes bigint,
    connections bigint,
    errors bigint,
    timeouts bigint,
    refused_rate bigint,
    refused_connections bigint,
    refused_size bigint,
    refused_mode bigint,
    refused_quota bigint,
    -- The commands with which gateways keep copies in step, which are no application's traffic.
    own_hits bigint,
    own_misses bigint,
    own_sets bigint,
    own_deletes bigint,
    quota_evictions bigint,
    -- By how much the subject's row in `levels` moved.
    items_change bigint,
    bytes_change bigint,
    quota_change bigint,
    kind smallint not null,
    -- A histogram, as pairs of a bin (one byte) and its count (LEB128). Joining two merges them.
    latency bytea
) partition by range (at);
create table samples_by_minute (like samples_by_second) partition by range (at);
create table samples_by_hour (like samples_by_second) partition by range (at);

-- Makes the partition of `parent` that holds `moment`. It is named for the Unix time of its end.
create function provide_partition(parent text, moment timestamptz) returns void language plpgsql as $$
declare
    width interval := case parent when 'samples_by_second' then '15 minutes'
                                  when 'samples_by_minute' then '24 hours' else '672 hours' end;
    beginning timestamptz := date_bin(width, moment, 'epoch');
    child text := parent || '_until_' || extract(epoch from beginning + width)::bigint;
begin
    if to_regclass(child) is not null then
        return;
    end if;
    execute format('lock table only %I in share update exclusive mode', parent);
    if to_regclass(child) is not null then
        return;
    end if;
    -- Attaching, unlike making it in place, holds up no reader. Seconds are gone before a vacuum pays.
    execute format('create table %I (like %I) with (autovacuum_enabled = %s)',
                   child, parent, (parent <> 'samples_by_second')::text);
    execute format('alter table %I attach partition %I for values from (%L) to (%L)',
                   parent, child, beginning, beginning + width);
end $$;

-- Seconds before `minutes` are in their minutes, and minutes before `hours` in their hours.
-- Whoever adds a sample from before these adds it there too.
create table rolled_up (
    singleton boolean primary key default true check (singleton),
    minutes timestamptz not null,
    hours timestamptz not null
);

-- The recent seconds that have been counted for a subject whose seconds arrive in several parts.
create table measured_seconds (
    at timestamptz not null,
    subject bigint not null,
    kind smallint not null,
    primary key (at, kind, subject)
);

-- What buckets, tenants and applications hold now. A past level is this, less the changes since.
create table levels (
    kind smallint not null,
    subject bigint not null,
    items bigint not null,
    bytes bigint not null,
    quota bigint not null,
    -- Set if its changes before some time are not known.
    known_from timestamptz,
    primary key (kind, subject)
);

-- The subjects that a bucket's figures count for.
create view bucket_subjects as
select id as bucket_id, kind::smallint, subject
from buckets, lateral (values (3, id), (4, tenant_id), (5, hashtextextended(application, 0))) as its (kind, subject);

-- The rest carries the earlier samples over.

create function capped(total numeric) returns bigint language sql immutable strict
as 'select greatest(-9e18, least(total, 9e18))::bigint';

create temporary table carried (step integer not null, like samples_by_second);

insert into carried (step, at, kind, subject, seconds)
select step, at, 0, 0, seconds from reported_seconds;

insert into measured_seconds select at, 0, 0 from reported_seconds where step = 1;

insert into carried (step, at, kind, subject, seconds, gets, hits, misses, sets, updates, deletes, evictions, bytes_in,
                     bytes_out, items, bytes, limit_bytes, connections, own_hits, own_misses, own_sets, own_deletes)
select step, at, 1, node_id, seconds, gets, hits, misses, sets, updates, deletes, evictions, bytes_in,
       bytes_out, items, bytes, limit_bytes, connections, own_hits, own_misses, own_sets, own_deletes
from node_samples left join copy_samples using (step, node_id, at)
union all
select step, at, 2, cluster_id, max(seconds), capped(sum(gets)), capped(sum(hits)), capped(sum(misses)),
       capped(sum(sets)), capped(sum(updates)), capped(sum(deletes)), capped(sum(evictions)), capped(sum(bytes_in)),
       capped(sum(bytes_out)), capped(sum(items / seconds) * max(seconds)), capped(sum(bytes / seconds) * max(seconds)),
       capped(sum(limit_bytes / seconds) * max(seconds)), capped(sum(connections / seconds) * max(seconds)),
       capped(sum(own_hits)), capped(sum(own_misses)), capped(sum(own_sets)), capped(sum(own_deletes))
from node_samples left join copy_samples using (step, node_id, at) group by step, at, cluster_id;

insert into carried (step, at, kind, subject, hits, misses, sets, updates, deletes, errors, bytes_in, bytes_out,
                     connections, refused_rate, refused_connections, refused_size, refused_mode, refused_quota)
select step, at, kind, subject, hits, misses, sets, updates, deletes, errors, bytes_in, bytes_out,
       connections, refused_rate, refused_connections, refused_size, refused_mode, refused_quota
from bucket_samples join bucket_subjects using (bucket_id);

-- A bucket's oldest second follows on from the last minute before it.
insert into carried (step, at, kind, subject, quota_evictions, items_change, bytes_change)
select step, at, kind, subject, evictions, items_change, bytes_change
from (select step, at, bucket_id, evictions,
             items - coalesce(lag(items) over in_time, before.old_items) as items_change,
             bytes - coalesce(lag(bytes) over in_time, before.old_bytes) as bytes_change
      from usage_samples u left join lateral (
          select items as old_items, bytes as old_bytes from usage_samples m
          where u.step = 1 and m.step = 60 and m.bucket_id = u.bucket_id and m.at <= u.at - interval '1 minute'
          order by m.at desc limit 1
      ) as before on true
      window in_time as (partition by step, bucket_id order by at)) as changes
join bucket_subjects using (bucket_id);

insert into carried (step, at, kind, subject, quota_evictions)
select step, at, 2, cluster_id, evictions from usage_samples join buckets on id = bucket_id where evictions > 0;

-- Quotas had no history, so theirs begins with the next sweep.
insert into levels
select kind, subject, capped(coalesce(sum(u.items), 0)), capped(coalesce(sum(u.bytes), 0)), 0, max(oldest.at)
from bucket_subjects s left join bucket_usage u using (bucket_id) left join lateral (
    select at, bytes from usage_samples m where step = 60 and m.bucket_id = s.bucket_id order by at limit 1
) as oldest on oldest.bytes > 0
group by kind, subject;

insert into rolled_up (minutes, hours)
select minutes, date_bin('1 hour', minutes, 'epoch')
from (select coalesce(max(at) + interval '1 minute', 'epoch') as minutes from carried where step = 60) as newest;

do $$
declare
    sums text := (select string_agg(format('capped(sum(%I))', attname), ', ' order by attnum) from pg_attribute
                  where attrelid = 'samples_by_second'::regclass and attnum > 2 and atttypid = 'bigint'::regtype);
    tier record;
begin
    for tier in select * from (values ('samples_by_second', 1, interval '1 second', timestamptz 'infinity'),
                                      ('samples_by_minute', 60, '1 minute', 'infinity'),
                                      ('samples_by_hour', 60, '1 hour', (select hours from rolled_up)))
                              as tiers (parent, step, length, ending)
    loop
        perform provide_partition(tier.parent, moment)
        from (select distinct date_bin('15 minutes', at, 'epoch') as moment from carried where step = tier.step) as moments;
        execute format('insert into %I select date_bin($1, at, ''epoch''), subject, %s, kind from carried
                        where step = $2 and at < $3 group by 1, kind, subject order by 1', tier.parent, sums)
        using tier.length, tier.step, tier.ending;
        execute format('create index on %I (kind, subject, at)', tier.parent);
        -- For all subjects at once. As an expression, it is never taken for a chart by mistake.
        execute format('create index on %I ((at at time zone ''UTC''), kind)', tier.parent);
    end loop;
end $$;

drop table carried;
drop function capped;
drop table node_samples;
drop table copy_samples;
drop table bucket_samples;
drop table usage_samples;
drop table reported_seconds;
