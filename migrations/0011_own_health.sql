-- Memdeck's own health: the consoles' disks, the alerts about itself, and the heartbeat.

alter table consoles add disk jsonb;

-- A rule of the operator's own may have one of these names already.
insert into alert_rules (kind, name, enabled, severity, for_seconds)
select kind,
       name || case when lower(name) in (select lower(name) from alert_rules) then ' (built in)' else '' end,
       true, severity, for_seconds
from (values
    ('postgres-down', 'Postgres down', 'error', 10),
    ('console-lost', 'Console lost', 'error', 10),
    ('worker-stalled', 'Worker stalled', 'error', 0),
    ('disk-low', 'Disk nearly full', 'warning', 0),
    ('disk-full', 'Disk full', 'error', 0)
) as built_in (kind, name, severity, for_seconds);

create table heartbeat (
    singleton boolean primary key default true check (singleton),
    -- The URL's origin, which may be shown.
    target text not null,
    -- The whole URL, encrypted with the key file.
    sealed bytea not null,
    interval_seconds integer not null
);
