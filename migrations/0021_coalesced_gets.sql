-- Concurrent gets of one key can share a trip to its node.
alter table buckets add coalesce_gets boolean not null default false;

-- Gets that were answered from another's trip.
alter table samples_by_second add coalesced_gets bigint;
alter table samples_by_minute add coalesced_gets bigint;
alter table samples_by_hour add coalesced_gets bigint;
