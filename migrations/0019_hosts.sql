-- A machine whose agent has joined.
create table hosts (
    id bigint generated always as identity primary key,
    name text not null,
    -- SHA-256 of its agent's credential. Null once that is revoked.
    credential_hash text unique,
    -- Whether a control server is its agent.
    embedded boolean not null default false,
    facts jsonb not null,
    last_contact_at timestamptz,
    created_at timestamptz not null default now()
);
create unique index hosts_name on hosts (lower(name));

-- A managed node has a host, and the order for that host's agent.
alter table nodes
    add host_id bigint references hosts,
    add process jsonb,
    add check ((host_id is null) = (process is null)),
    -- Set from when it begins to give up its slots until it has them back.
    add maintenance boolean not null default false,
    -- Set while gateways hold its requests. Until then it is not judged down.
    add restarting_until timestamptz;
create index nodes_host on nodes (host_id) where host_id is not null;

-- A restart. It takes no turn among its cluster's operations, and starts some of its own.
alter table operations add restart_order jsonb;
create unique index operations_restart on operations (cluster_id)
    where state = 'running' and restart_order is not null;

-- What agents report, by steps of 5 s, a minute and an hour. Each figure is a mean over `seconds`.
create table host_samples (
    host_id bigint not null references hosts on delete cascade,
    step integer not null,
    at timestamptz not null,
    seconds integer not null,
    memory float8,
    memory_available float8,
    swap_used float8,
    swapped float8,
    cpu float8,
    bytes_in float8,
    bytes_out float8,
    retransmits float8,
    -- The resident size of each memcached at the step's last report, by its port.
    resident jsonb not null,
    primary key (host_id, step, at)
);
create index host_samples_at on host_samples (step, at);

-- A rule of the operator's own may have one of these names.
insert into alert_rules (kind, name, enabled, severity, for_seconds)
select kind, name || case when lower(name) in (select lower(name) from alert_rules) then ' (built in)' else '' end,
       true, severity, for_seconds
from (values ('node-crashing', 'Node crashing', 'error', 0),
             ('agent-out-of-contact', 'Agent out of contact', 'warning', 30),
             ('host-swapping', 'Host swapping', 'warning', 60),
             ('host-overcommitted', 'Host memory promised twice', 'warning', 60),
             ('host-link-full', 'Host link full', 'warning', 60))
     as built_in (kind, name, severity, for_seconds);

create or replace function subject_is_gone(kind text, subject text, subject_id bigint) returns boolean
language sql stable as $$
    select case $1
        when 'node' then not exists (select from nodes where id::text = $2)
        when 'host' then not exists (select from hosts where id::text = $2)
        when 'bucket' then not exists (select from buckets where id = $3)
        when 'cluster' then not exists (select from clusters where id = $3)
        else false end
$$;

-- A join token that has not been used.
create table host_tokens (
    -- SHA-256 of the token.
    hash text primary key,
    expires_at timestamptz not null
);
