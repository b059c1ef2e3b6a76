-- The keys that operations lose, pausing an operation, and flushes sent straight to a node.

-- Null for an operation from before losses were measured.
alter table operations add losses jsonb;
alter table operations alter losses set default '{}';
alter table operations add paused boolean not null default false;

-- What the cluster held when a move began. The row goes once the move's losses have been measured.
create table operation_samples (
    operation_id bigint primary key references operations on delete cascade,
    -- One key in 2 ^ level is in `keys`.
    level integer not null,
    keys bytea not null,
    -- Whether every node listed its keys, and whether any key lacked a copy.
    is_complete boolean not null,
    has_gaps boolean not null,
    -- The counters of each node that the move copies to, from before it did.
    receivers jsonb not null,
    -- Slots whose loss has been recorded since, each as its map's copies * 16384 + its number.
    emptied integer[] not null default '{}'
);

-- The node's `cmd_flush` and its setting `oldest`, as they were last dealt with.
alter table nodes add flushes bigint, add flushed_until bigint;

-- A rule of the operator's own may have its name.
insert into alert_rules (kind, name, enabled, severity, for_seconds)
select 'keys-lost',
       name || case when lower(name) in (select lower(name) from alert_rules) then ' (built in)' else '' end,
       true, 'warning', 0
from (values ('Keys lost')) as built_in (name);
